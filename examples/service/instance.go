package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/hearsay-cache/hearsay/cache"
	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/node"
)

// instance is one copy of the service.
type instance struct {
	db     *database
	node   *node.Node
	prices *cache.Cache[int]
	server *http.Server
	url    string
}

func start(ctx context.Context, name string, db *database, join []string) (_ *instance, err error) {
	cfg := config.Default()
	cfg.MemoryLimit = config.Bytes(64 << 20)
	cfg.NodeName, cfg.ClusterBind, cfg.Join = name, "127.0.0.1:0", join
	in := &instance{db: db}
	if in.node, err = node.Start(ctx, cfg); err != nil {
		return nil, err
	}
	in.prices, err = cache.New[int](in.node, "prices", cache.Options{
		TTL:            time.Minute,
		RefreshAhead:   0.8,
		WaitForCluster: true, // A write answers once no instance has the old price.
	})
	if err != nil {
		return nil, errors.Join(err, in.node.Close())
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, errors.Join(err, in.node.Close())
	}

	routes := http.NewServeMux()
	routes.HandleFunc("GET /prices/{item}", in.getPrice)
	routes.HandleFunc("PUT /prices/{item}", in.putPrice)
	routes.HandleFunc("POST /sale", in.startSale)
	in.url = "http://" + listener.Addr().String()
	in.server = &http.Server{Handler: routes, ReadHeaderTimeout: 5 * time.Second}
	go in.server.Serve(listener) //nolint:errcheck // It ends with close.
	return in, nil
}

func (in *instance) close() {
	_ = in.server.Close()
	_ = in.node.Close()
}

func (in *instance) clusterAddress() string {
	for _, member := range in.node.Members() {
		if member.Self {
			return member.Address
		}
	}
	return ""
}

func (in *instance) getPrice(w http.ResponseWriter, r *http.Request) {
	item := r.PathValue("item")
	price, err := in.prices.GetDetailed(r.Context(), item, func(context.Context) (int, error) {
		cents, ok := in.db.price(item)
		if !ok {
			return 0, cache.ErrNotFound
		}
		return cents, nil
	})
	w.Header().Set("Cache-Source", price.Source.String())
	reply(w, price.Value, err)
}

func (in *instance) putPrice(w http.ResponseWriter, r *http.Request) {
	var cents int
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 32)).Decode(&cents); err != nil {
		http.Error(w, "the body must be a price in cents", http.StatusBadRequest)
		return
	}
	item := r.PathValue("item")
	reply(w, cents, in.prices.WriteThrough(r.Context(), item, cents, func(context.Context) error {
		in.db.setPrice(item, cents)
		return nil
	}))
}

// startSale changes the source first, and then invalidates what depends on it.
func (in *instance) startSale(w http.ResponseWriter, r *http.Request) {
	in.db.halvePrices()
	reply(w, "half price", in.prices.Purge(r.Context()))
}

func reply[T any](w http.ResponseWriter, value T, err error) {
	switch {
	case errors.Is(err, cache.ErrNotFound):
		http.Error(w, "no such item", http.StatusNotFound)
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	default:
		fmt.Fprintln(w, value)
	}
}
