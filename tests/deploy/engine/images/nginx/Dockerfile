# Stands in for the official nginx image.
FROM stand-in/debian
COPY start /start
RUN ln -s /usr/lib/nginx/modules /etc/nginx/modules && mkdir /etc/nginx/templates /etc/nginx/server.d
ENTRYPOINT ["/start"]
