# Stands in for the official PostgreSQL image, whose user is 70.
FROM stand-in/debian
COPY start /start
RUN ln -sf /usr/lib/postgresql/*/bin/* /usr/local/bin \
    && echo 'store:x:70:70::/tmp:/bin/sh' >>/etc/passwd \
    && install -d -o 70 -g 70 -m 700 /var/lib/postgresql/data
ENV PGDATA=/var/lib/postgresql/data
ENTRYPOINT ["/start"]
