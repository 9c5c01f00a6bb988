package demo

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	shopHost   = "shop.example"
	products   = 20000
	categories = 40
)

// shop is the sample origin: slow, and explicit about what may be cached.
func shop() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", http.RedirectHandler("/welcome", http.StatusFound))
	mux.HandleFunc("GET /welcome", func(w http.ResponseWriter, r *http.Request) {
		if answer(w, r, time.Second, time.Hour, "welcome") {
			fmt.Fprintf(w, "Welcome! The origin took a second to make this page, at %s.\n", time.Now().Format(time.TimeOnly))
		}
	})
	mux.HandleFunc("GET /products/{id}", func(w http.ResponseWriter, r *http.Request) {
		id, err := strconv.Atoi(r.PathValue("id"))
		if err != nil || id < 0 || id >= products {
			http.NotFound(w, r)
			return
		}
		// Lifetimes and sizes vary, so that objects both expire and get evicted.
		lifetime := 10 * time.Minute
		if id%4 == 0 {
			lifetime = 15 * time.Second
		}
		if answer(w, r, 150*time.Millisecond, lifetime, fmt.Sprintf("product:%d category:%d", id, id%categories)) {
			fmt.Fprintf(w, "Product %d\n%s", id, strings.Repeat("A fine product, described at length.\n", 50+id*7919%1500))
		}
	})
	return mux
}

// answer waits as a slow origin would, and sets the headers. It returns false if the client has gone.
func answer(w http.ResponseWriter, r *http.Request, delay, lifetime time.Duration, tags string) bool {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("Cache-Control", fmt.Sprintf("public, max-age=%.0f", lifetime.Seconds()))
	w.Header().Set("Surrogate-Key", tags)
	return pause(r.Context(), delay)
}
