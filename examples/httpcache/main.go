// Httpcache puts the HTTP cache in front of a small shop's handlers, and then
// visits the shop. A change of price purges every page that shows it.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/httpcache"
	"github.com/hearsay-cache/hearsay/node"
)

func shop(n *node.Node) http.Handler {
	options := httpcache.Options{IgnoreQueryParams: []string{"utm_*"}}
	var price atomic.Int64
	price.Store(4)

	page := func(format string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			httpcache.Tag(r.Context(), "product:tea")
			// An hour here, where a purge can reach it. Browsers ask every time.
			w.Header().Set("Cache-Control", "max-age=0, s-maxage=3600")
			fmt.Fprintf(w, format, price.Load())
		}
	}
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", page("Today: tea for %d"))
	mux.Handle("GET /tea", page("Tea costs %d"))
	mux.HandleFunc("POST /sale", func(w http.ResponseWriter, r *http.Request) {
		price.Store(3)
		if _, err := httpcache.Purge(r.Context(), n, options, httpcache.Selection{Tags: []string{"product:tea"}}); err != nil {
			log.Print(err)
		}
		fmt.Fprint(w, "The sale is on")
	})
	return httpcache.Middleware(n, options)(mux)
}

func run(ctx context.Context) error {
	cfg := config.Default()
	cfg.MemoryLimit = config.Bytes(64 << 20)
	n, err := node.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer n.Close()
	server := httptest.NewServer(shop(n))
	defer server.Close()

	for _, visit := range []string{"GET /", "GET /tea", "GET /tea?utm_source=mail", "POST /sale", "GET /", "GET /tea"} {
		method, path, _ := strings.Cut(visit, " ")
		req, err := http.NewRequestWithContext(ctx, method, server.URL+path, nil)
		if err != nil {
			return err
		}
		resp, err := server.Client().Do(req)
		if err != nil {
			return err
		}
		body, err := io.ReadAll(resp.Body)
		if resp.Body.Close(); err != nil {
			return err
		}
		fmt.Printf("%-24s  %-16s  %s\n", visit, body, strings.Split(resp.Header.Get("Cache-Status"), "; ")[1])
	}
	return nil
}

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}
