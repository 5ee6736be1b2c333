<md:EntityDescriptor xmlns:md="urn:oasis:names:tc:SAML:2.0:metadata" entityID="https://idp.test">
  <md:IDPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol">
    <md:KeyDescriptor><KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#"><X509Data>
      <X509Certificate>MIIBfTCCASOgAwIBAgIUeZf5YHFkkMun2CBWZpvTyJQp+jswCgYIKoZIzj0EAwIwEzERMA8GA1UEAwwIaWRwLnRlc3QwIBcNMjYxMjIxMTg1MDM3WhgPMjEyNjExMjcxODUwMzdaMBMxETAPBgNVBAMMCGlkcC50ZXN0MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEIBuilZjCIpZMXhcBmzWTcdVhMvGi/4BDcsa+3yZA6nIk/LxyaUyUr/6Jp27wPC2l1FDHV/Dr5V50NfeKywVWV6NTMFEwHQYDVR0OBBYEFM4R6F1H1VYSbTmcGlm3sX2KdBXTMB8GA1UdIwQYMBaAFM4R6F1H1VYSbTmcGlm3sX2KdBXTMA8GA1UdEwEB/wQFMAMBAf8wCgYIKoZIzj0EAwIDSAAwRQIgCFg35LpMefEFULzpdgvoCZ0sS0atDUgVpYRHct7ZnFYCIQCcjVeFxegz2ugUI3fCzNGmChJ+g/o2D7nmbyWvQyO2ow==</X509Certificate>
    </X509Data></KeyInfo></md:KeyDescriptor>
    <md:SingleSignOnService Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-Redirect" Location="https://idp.test/sso"/>
  </md:IDPSSODescriptor>
</md:EntityDescriptor>
