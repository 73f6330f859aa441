# From the root of the checkout: docker build -f docker/Dockerfile -t parsolve .
ARG BASE=debian:13-slim
FROM ${BASE}

COPY scripts/debian-packages /opt/parsolve/
RUN apt-get -qq update \
    && DEBIAN_FRONTEND=noninteractive xargs -a /opt/parsolve/debian-packages \
        apt-get -qq -y --no-install-recommends install ca-certificates > /dev/null \
    && rm -rf /var/lib/apt/lists/*

# NumPy stays at the version that the system's petsc4py was built against.
COPY . /tmp/source
RUN /usr/bin/python3 -m venv --system-site-packages /opt/parsolve/venv \
    && numpy=$(/usr/bin/python3 -c 'import numpy; print(numpy.__version__)') \
    && /opt/parsolve/venv/bin/pip install --no-cache-dir "numpy==$numpy" /tmp/source \
    && rm -rf /tmp/source

COPY scripts/environment docker/entrypoint /opt/parsolve/
RUN useradd --create-home parsolve && install -d -o parsolve -g parsolve /data
ENV PATH=/opt/parsolve/venv/bin:$PATH
USER parsolve
WORKDIR /data
ENTRYPOINT ["/opt/parsolve/entrypoint"]
CMD ["mpiexec", "-n", "2", "parsolve"]
