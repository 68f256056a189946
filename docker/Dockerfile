# Build in the project's folder: docker build -f docker/Dockerfile -t fvfenicsx .
FROM debian:13.1-slim

COPY pyproject.toml constraints.txt README.md docker/install.sh docker/warm_up.py /opt/fvfenicsx/
COPY fvfenicsx /opt/fvfenicsx/fvfenicsx
RUN sh /opt/fvfenicsx/install.sh
COPY demos /opt/fvfenicsx/demos

# Kernels are compiled for any x86-64 processor, so that the cache holds on other machines.
ENV PATH=/opt/venv/bin:$PATH \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    NUMBA_CPU_NAME=generic \
    NUMBA_CACHE_DIR=/home/fenics/.cache/numba
USER fenics
WORKDIR /home/fenics
RUN timeout 3000 mpirun -n 2 python /opt/fvfenicsx/warm_up.py && mkdir results

CMD ["mpirun", "-n", "2", "python", "/opt/fvfenicsx/demos/aquifer.py"]
