package demo

import (
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"
)

const (
	maxInFlight = 64
	tick        = 20 * time.Millisecond
	// purgeInterval is how often the shop changes the prices of a category.
	purgeInterval = 7 * time.Second
)

// newClient returns a client that takes no proxy from the environment.
func newClient() *http.Client {
	return &http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{MaxIdleConnsPerHost: maxInFlight}}
}

func send(ctx context.Context, client *http.Client, method, url, body string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	return client.Do(request)
}

// visit sends requests to the nodes in turn until ctx ends: a few products are
// popular, and the rate swells and ebbs. Past maxInFlight, requests are dropped.
func visit(ctx context.Context, nodes []*process, rate uint) {
	client := newClient()
	defer client.CloseIdleConnections()
	var visiting sync.WaitGroup
	defer visiting.Wait()
	inFlight := make(chan struct{}, maxInFlight)
	request := func(method, url, body string) {
		select {
		case inFlight <- struct{}{}:
		default:
			return
		}
		visiting.Go(func() {
			defer func() { <-inFlight }()
			// A node that is being replaced refuses connections, which is part of the show.
			if response, err := send(ctx, client, method, url, body); err == nil {
				_, _ = io.Copy(io.Discard, response.Body)
				_ = response.Body.Close()
			}
		})
	}

	random := rand.New(rand.NewPCG(1, 2))
	popularity := rand.NewZipf(random, 1.25, 2, products-1)
	ticker, purges := time.NewTicker(tick), time.NewTicker(purgeInterval)
	defer ticker.Stop()
	defer purges.Stop()
	start, due := time.Now(), 0.0
	for turn := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-purges.C:
			request(http.MethodPost, "http://"+nodes[0].api+"/v1/invalidate", fmt.Sprintf(`{"tags":["category:%d"]}`, random.IntN(categories)))
		case <-ticker.C:
			due += float64(rate) * tick.Seconds() * (1 + 0.3*math.Sin(time.Since(start).Seconds()/6))
			for ; due >= 1; due, turn = due-1, turn+1 {
				request(http.MethodGet, fmt.Sprintf("http://%s/products/%d", nodes[turn%len(nodes)].proxy, popularity.Uint64()), "")
			}
		}
	}
}
