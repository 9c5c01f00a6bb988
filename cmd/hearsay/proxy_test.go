//go:build unix

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

const (
	traceID     = "4bf92f3577b34da6a3ce929d0e0e4736"
	traceParent = "00-" + traceID + "-00f067aa0ba902b7-01"
)

// echoOrigin answers with a count of its requests, and the Host and trace context that it saw.
func echoOrigin(t *testing.T) string {
	var requests atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		fmt.Fprintf(w, "#%d %s %s", requests.Add(1), r.Host, r.Header.Get("Traceparent"))
	}))
	t.Cleanup(origin.Close)
	return origin.URL
}

func TestProxy(t *testing.T) {
	t.Parallel()
	p := serve(t, []string{"HEARSAY_API_TOKEN=hunter2"}, "--origin", echoOrigin(t), "--listen", "127.0.0.1:0",
		"--public-host", "shop.example", "--ignore-query-params", "utm_*", "--ignore-request-directives", "--access-log")
	auth := []string{"Authorization", "Bearer hunter2"}
	wantHTTP(t, 200, "#1 shop.example 00-"+traceID, "GET", p.Proxy+"/page?utm_a=private", "Traceparent", traceParent)
	p.line(t, `"port":"proxy"`, `"path":"/page"`, `"status":200`, "fwd=", traceID)
	wantHTTP(t, 200, "#1 ", "GET", p.Proxy+"/page", "Cache-Control", "no-cache")

	h2c := &http.Transport{Protocols: new(http.Protocols)}
	h2c.Protocols.SetUnencryptedHTTP2(true)
	if response, body := request(&http.Client{Transport: h2c}, "GET", p.Proxy+"/page", ""); response.ProtoMajor != 2 || !strings.HasPrefix(body, "#1 ") {
		t.Errorf("over %s: %q", response.Proto, body)
	}

	if response, _ := request(http.DefaultClient, "PURGE", p.Proxy+"/page", ""); response.StatusCode/100 != 4 {
		t.Errorf("PURGE without the token gives %s", response.Status)
	}
	wantHTTP(t, 200, "#1 ", "GET", p.Proxy+"/page")
	wantHTTP(t, 200, "", "PURGE", p.Proxy+"/page", auth...)
	wantHTTP(t, 200, "#2 ", "GET", p.Proxy+"/page")
	request(http.DefaultClient, "POST", p.API+"/v1/invalidate", `{"urls":["`+p.Proxy+`/page?utm_b=1"]}`, auth...)
	wantHTTP(t, 200, "#3 ", "GET", p.Proxy+"/page")
	if log := p.output.String(); strings.Contains(log, "private") || strings.Contains(log, "hunter2") {
		t.Errorf("the log shows a query or the token:\n%s", log)
	}
}

func TestLibrariesLogInTheChosenFormat(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok, and more than was announced")
		}
	}))
	defer origin.Close()
	badInterval := append(exportTo(collector(t, "grpc", new(output)), "grpc"), "OTEL_METRIC_EXPORT_INTERVAL=soon")
	p := serve(t, badInterval, "--origin", origin.URL, "--listen", "127.0.0.1:0")
	wantHTTP(t, 200, "ok", "GET", p.Proxy)
	p.line(t, `"level":"WARN"`, "Unsolicited response")
	p.line(t, `"level":"ERROR"`, "OTEL_METRIC_EXPORT_INTERVAL")
}

// issue writes a new certificate for 127.0.0.1 into dir, and returns a client that trusts only it.
func issue(t *testing.T, dir string) *http.Client {
	t.Helper()
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	key, _ := x509.MarshalPKCS8PrivateKey(private)
	certificate := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
	writeFile(t, dir, "cert.pem", string(certificate))
	writeFile(t, dir, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certificate)
	return &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true, DisableKeepAlives: true}}
}

func TestProxyServesTLSAndReloadsItsCertificate(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	client := issue(t, dir)
	p := serve(t, nil, "--origin", echoOrigin(t), "--listen", "127.0.0.1:0",
		"--tls-cert-file", filepath.Join(dir, "cert.pem"), "--tls-key-file", filepath.Join(dir, "key.pem"))
	check := func(when string) {
		t.Helper()
		if response, body := request(client, "GET", p.Proxy, ""); response.ProtoMajor != 2 || !strings.HasPrefix(body, "#1 ") {
			t.Errorf("%s, over %s: %q", when, response.Proto, body)
		}
	}
	check("at first")
	writeFile(t, dir, "key.pem", "half written")
	p.signal(t, syscall.SIGHUP)
	p.line(t, "nothing changed", "tls_key_file")
	check("after a bad reload")
	client = issue(t, dir)
	p.signal(t, syscall.SIGHUP)
	p.line(t, `"msg":"reloaded"`)
	check("after a renewal")
}
