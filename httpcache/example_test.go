package httpcache_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/httpcache"
	"github.com/hearsay-cache/hearsay/node"
)

func ExampleMiddleware() {
	ctx := context.Background()
	n, err := node.Start(ctx, config.Default())
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()

	renders := 0
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		renders++
		httpcache.Tag(r.Context(), "product:42")
		w.Header().Set("Cache-Control", "max-age=300")
		fmt.Fprint(w, "render ", renders)
	})
	handler = httpcache.Middleware(n, httpcache.Options{})(handler)

	get := func() {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/products/42", nil))
		fmt.Println(w.Body)
	}
	get()
	get()
	if _, err := httpcache.Purge(ctx, n, httpcache.Options{}, httpcache.Selection{Tags: []string{"product:42"}}); err != nil {
		log.Fatal(err)
	}
	get()
	// Output:
	// render 1
	// render 1
	// render 2
}

func ExampleTransport() {
	n, err := node.Start(context.Background(), config.Default())
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Println("the API is asked by", r.Header.Get("X-User"))
		w.Header().Set("Cache-Control", "private, max-age=300")
		fmt.Fprint(w, "inbox of ", r.Header.Get("X-User"))
	}))
	defer api.Close()

	transport, err := httpcache.NewTransport(n, nil, httpcache.Options{
		Private: true,
		Bucket:  func(r *http.Request) string { return r.Header.Get("X-User") },
	})
	if err != nil {
		log.Fatal(err)
	}
	client := &http.Client{Transport: transport}
	for _, user := range []string{"a", "b", "a"} {
		req, _ := http.NewRequest(http.MethodGet, api.URL+"/inbox", nil)
		req.Header.Set("X-User", user)
		resp, err := client.Do(req)
		if err != nil {
			log.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		fmt.Println(string(body))
	}
	// Output:
	// the API is asked by a
	// inbox of a
	// the API is asked by b
	// inbox of b
	// inbox of a
}

func ExampleProxy() {
	ctx := context.Background()
	n, err := node.Start(ctx, config.Default())
	if err != nil {
		log.Fatal(err)
	}
	defer n.Close()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=300")
		w.Header().Set("Surrogate-Key", "news front-page")
		fmt.Fprint(w, "headlines")
	}))
	defer origin.Close()

	proxy, err := httpcache.NewProxy(n, httpcache.ProxyOptions{Origin: origin.URL})
	if err != nil {
		log.Fatal(err)
	}
	defer proxy.Close()
	w := httptest.NewRecorder()
	proxy.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "http://example.com/", nil))
	fmt.Println(w.Header().Get("Cache-Status"))

	variants, err := httpcache.Variants(ctx, n, httpcache.Options{}, "http://example.com/")
	if err != nil {
		log.Fatal(err)
	}
	for _, v := range variants {
		fmt.Println(v.Status, v.Size, v.State, v.Tags)
	}
	// Output:
	// Hearsay; fwd=uri-miss; fwd-status=200; stored
	// 200 9 fresh [front-page news]
}
