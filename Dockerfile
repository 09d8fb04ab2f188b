# docker build --tag smallvessel .
FROM python:3.11-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/smallvessel && /opt/smallvessel/bin/pip install --no-cache-dir /source

FROM python:3.11-slim-bookworm
LABEL org.opencontainers.image.title="smallvessel" \
      org.opencontainers.image.description="A BIDS App for the MRI markers of cerebral small vessel disease" \
      org.opencontainers.image.licenses="Apache-2.0"
COPY --from=build /opt/smallvessel /opt/smallvessel
ENV PATH=/opt/smallvessel/bin:$PATH LANG=C.UTF-8 PYTHONNOUSERSITE=1
RUN smallvessel --version
WORKDIR /tmp
ENTRYPOINT ["smallvessel"]
