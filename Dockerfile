FROM python:3.11-slim
COPY . /source
RUN pip install --no-cache-dir '/source[bridge]' && rm -r /source && useradd --uid 10001 gridconsensus
RUN install -d -o 10001 /state /recording
USER 10001
ENV PYTHONUNBUFFERED=1
ENTRYPOINT ["gridconsensus"]
