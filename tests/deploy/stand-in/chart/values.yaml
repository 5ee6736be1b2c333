tag: 1.33.0
authServer: true
