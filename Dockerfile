FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG TARGETOS TARGETARCH
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH go build -trimpath -ldflags=-s -o /hearsay ./cmd/hearsay

FROM scratch
# For an origin or a collector behind HTTPS.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /hearsay /usr/local/bin/hearsay
USER 65532:65532
# A container's loopback is out of reach, so it does not start without HEARSAY_API_TOKEN.
ENV HEARSAY_API=0.0.0.0:7380
EXPOSE 7380 8080 7946/tcp 7946/udp
ENTRYPOINT ["/usr/local/bin/hearsay"]
CMD ["serve"]
