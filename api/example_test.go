package api_test

import (
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/hearsay-cache/hearsay/api"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

// A service mounts its node's API and dashboard under a prefix of its own.
func Example() {
	cfg := config.Default()
	cfg.MemoryLimit, cfg.NodeName = config.Bytes(64<<20), "web-1"
	n, err := node.Start(context.Background(), cfg)
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()

	mux := http.NewServeMux()
	mux.Handle("/cache/", http.StripPrefix("/cache", api.New(n, api.Options{})))
	server := httptest.NewServer(mux)
	defer server.Close()

	response, err := server.Client().Post(server.URL+"/cache/v1/invalidate", "application/json", strings.NewReader(`{"tags": ["user:42"]}`))
	if err != nil {
		log.Fatal(err)
	}
	defer response.Body.Close()
	_, _ = io.Copy(os.Stdout, response.Body)
	// Output: {"confirmed":["web-1"],"pending":[]}
}
