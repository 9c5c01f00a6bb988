package httpcache

import (
	"context"
	"net/http"
	"time"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
)

// maxRefreshes bounds the background refreshes of one cache. Past it a stale
// response is served without one, and a later request starts it.
const maxRefreshes = 128

// refreshLater revalidates the stored response in the background, unless that
// is under way or has just failed.
func (x *exchange) refreshLater(originFor func(*exchange) origin) {
	c, key := x.cache, x.key
	if x.mark == markFailed || x.req.directives.OnlyIfCached || x.req.directives.NoStore || !c.beginRefresh(key) {
		return
	}
	// The context keeps its values, such as the trace, and loses the client's deadline.
	ctx, cancel := context.WithCancelCause(context.WithoutCancel(x.req.Context()))
	background := &exchange{cache: c, background: true, req: x.req}
	req := &background.req
	req.Request = x.req.Clone(ctx)
	req.Method, req.Body = http.MethodGet, http.NoBody
	req.directives, req.conditional, req.ranged = field.Directives{}, false, false
	delete(req.Header, "Cache-Control")
	delete(req.Header, "Pragma")
	background.baseKey = x.baseKey

	started := c.node.Go(func(nodeCtx context.Context) {
		defer c.endRefresh(key)
		defer cancel(errAbandoned)
		defer context.AfterFunc(nodeCtx, func() { cancel(errNodeClosed) })()
		defer time.AfterFunc(detachedLimit, func() { cancel(errOriginTimeout) }).Stop()
		defer background.close()
		background.cacheable = background.lookup() == nil
		if next, _ := background.plan(nil); next != stepFetch {
			return
		}
		// A failure is counted, logged and marked by then.
		if resp, err := background.fetch(originFor(background)); err == nil {
			_ = resp.Body.Close()
		}
	})
	if !started {
		cancel(errNodeClosed)
		c.endRefresh(key)
	}
}

func (c *cache) beginRefresh(key string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, running := c.refreshing[key]; running || len(c.refreshing) >= maxRefreshes {
		return false
	}
	c.refreshing[key] = struct{}{}
	return true
}

func (c *cache) endRefresh(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.refreshing, key)
}
