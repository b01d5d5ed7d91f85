FROM python:3.12-slim

COPY pyproject.toml constraints.txt README.md /source/
COPY sigmaq /source/sigmaq
COPY cli /source/cli
COPY coordinator /source/coordinator
COPY db /source/db
COPY workers /source/workers

# The planner is compiled into the image. Only a container on another model of CPU compiles again.
ENV NUMBA_CACHE_DIR=/var/cache/sigmaq
RUN pip install --no-cache-dir -c /source/constraints.txt '/source[postgres]' \
    && python -m sigmaq.precompile \
    && useradd --create-home --uid 10001 sigmaq \
    && mkdir /var/lib/sigmaq \
    && chown -R sigmaq /var/cache/sigmaq /var/lib/sigmaq \
    && rm -r /source

USER sigmaq
WORKDIR /home/sigmaq
ENTRYPOINT ["sigmaq"]
CMD ["--help"]
