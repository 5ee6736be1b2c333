apiVersion: v2
name: stand-in
version: 0.1.0
