# From the repository's root:
#   docker build -f deploy/Dockerfile -t cropcubes .
#   docker build -f deploy/Dockerfile -t cropcubes-notebook --target notebook .
ARG BASE=python:3.11.13-slim-bookworm

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY cubes cubes
COPY pipelines pipelines
# In the environment, the pins also reach the tools that build the wheel.
ENV PIP_CONSTRAINT=/source/constraints.txt PIP_BUILD_CONSTRAINT=/source/constraints.txt PIP_NO_CACHE_DIR=1
RUN python -m venv /opt/cropcubes && /opt/cropcubes/bin/pip install ".[gateway]"

FROM build AS build-notebook
COPY deploy/notebook-requirements.txt ./
RUN /opt/cropcubes/bin/pip install --requirement notebook-requirements.txt

FROM ${BASE} AS system
# Rasterio's wheels use the system's Expat. JupyterHub's chart mounts homes at /home/jovyan.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends libexpat1 \
 && rm -rf /var/lib/apt/lists/* \
 && useradd --uid 1000 --create-home jovyan
ENV PATH=/opt/cropcubes/bin:$PATH PYTHONUNBUFFERED=1
WORKDIR /home/jovyan
USER 1000

# There is no ENTRYPOINT, since Dask Gateway passes its whole command as the arguments.
FROM system AS notebook
COPY --from=build-notebook /opt/cropcubes /opt/cropcubes
CMD ["jupyterhub-singleuser"]

FROM system AS batch
COPY --from=build /opt/cropcubes /opt/cropcubes
CMD ["cropcubes", "--help"]
