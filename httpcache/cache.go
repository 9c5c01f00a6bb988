// Package httpcache is an HTTP cache (RFC 9111) over a node. It has three
// faces: Middleware for a server, Transport for a client, and Proxy, a reverse
// proxy. Responses are objects in the node's cache named "http", so they
// replicate, warm up and are invalidated like any other.
//
// All three run the same exchange. It looks the request up (lookup.go), and
// either answers from the stored response (answer.go) or takes a lease and asks
// the origin (fetch.go), storing the response while it streams to the client
// (fill.go). The decisions along the way are pure, in internal/policy.
//
// Invariants:
//   - A response is stored only under a lease taken before the origin was
//     asked, and only when it is complete.
//   - A request is only ever answered by its own fetch or by its own lookup. A
//     waiter is never handed another's response.
//   - Freshness comes from the node's durations, never from a stored time.
//   - Every buffer of a body is pooled and small, or counted by the node.
//
// An exchange belongs to one goroutine at a time. cache.mu guards the set of
// background refreshes, and nothing else.
package httpcache

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/propagation"

	"github.com/hearsay-cache/hearsay/httpcache/internal/loan"
	"github.com/hearsay-cache/hearsay/httpcache/internal/policy"
	"github.com/hearsay-cache/hearsay/node"
)

// A role is one of the three faces. Each has its own keys, so that a proxy in
// front of a middleware in one cluster never waits for itself.
type role string

const (
	roleServer role = "server"
	roleProxy  role = "proxy"
	roleClient role = "client"
)

// An origin answers a request, which it may change.
type origin func(*http.Request) (*http.Response, error)

// cache is the core that the three faces share.
type cache struct {
	node    *node.Node
	opts    Options
	role    role
	rules   policy.Rules
	lender  *loan.Lender
	metrics *metrics
	gzip    gzipPools
	chunks  sync.Pool // of *[chunkSize]byte
	// upstream is the URL of a proxy's origin.
	upstream string
	// id tells this cache from every other, in the cluster too.
	id          string
	lastWarning atomic.Int64 // in Unix seconds

	mu         sync.Mutex
	refreshing map[string]struct{}
}

func newCache(n *node.Node, r role, opts Options) (*cache, error) {
	if err := opts.Validate(); err != nil {
		return nil, err
	}
	opts.Keep = cmp.Or(opts.Keep, defaultKeep)
	opts.WaitTimeout = cmp.Or(opts.WaitTimeout, defaultWaitTimeout)
	opts.MaxVariants = cmp.Or(opts.MaxVariants, defaultMaxVariants)
	opts.GzipMinSize = cmp.Or(opts.GzipMinSize, defaultGzipMinSize)
	opts.IgnoreQueryParams, opts.TrustedProxies = slices.Clone(opts.IgnoreQueryParams), slices.Clone(opts.TrustedProxies)
	m, err := newMetrics(n, r)
	if err != nil {
		return nil, err
	}
	return &cache{
		node: n, opts: opts, role: r, metrics: m, lender: loan.New(n, CacheName), id: rand.Text()[:16],
		refreshing: make(map[string]struct{}),
		rules: policy.Rules{
			Shared: !opts.Private, Gateway: r != roleClient, StoreSetCookie: opts.StoreSetCookie,
			DefaultTTL: opts.DefaultTTL, Grace: opts.Grace,
		},
	}, nil
}

func (c *cache) propagator() propagation.TextMapPropagator {
	if c.opts.Propagator != nil {
		return c.opts.Propagator
	}
	return otel.GetTextMapPropagator()
}

// warn logs at most once a second: an origin that is down fails every request.
func (c *cache) warn(ctx context.Context, message, url string, err error) {
	if now := time.Now().Unix(); c.lastWarning.Swap(now) != now {
		c.node.Logger().WarnContext(ctx, message, "url", withoutQuery(url), "error", err)
	}
}
