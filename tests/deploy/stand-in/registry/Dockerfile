FROM stand-in/debian
COPY --chown=1000 . /app
RUN rm /etc/nginx/sites-enabled/default \
    && sed -i 's|^pid .*|pid /tmp/nginx.pid;|' /etc/nginx/nginx.conf \
    && chown -R 1000 /etc/nginx /var/log/nginx /var/lib/nginx
ARG BUILD_VERSION=1.0.0
ENV BUILD_VERSION=$BUILD_VERSION PATH=/usr/local/bin:/usr/sbin:/usr/bin
USER 1000
STOPSIGNAL SIGKILL
ENTRYPOINT ["/app/start"]
