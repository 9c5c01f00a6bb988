package httpcache

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/hearsay-cache/hearsay/httpcache/internal/loan"
	"github.com/hearsay-cache/hearsay/httpcache/internal/policy"
	"github.com/hearsay-cache/hearsay/httpcache/internal/record"
	"github.com/hearsay-cache/hearsay/node"
)

const (
	// maxWaits is how many fetches of one key a request waits through. It bounds
	// the queue behind fetches that neither store a response nor leave a mark.
	maxWaits = 3
	// staleWait is how long a request waits for another's fetch if
	// stale-if-error would let it have the stored response.
	staleWait = 2 * time.Second
)

// A step is what to do with a request next.
type step uint8

const (
	stepStored      step = iota // Answer from exchange.stored.
	stepFetch                   // Ask the origin, under exchange.lease.
	stepPass                    // Ask the origin, and store nothing.
	stepUnavailable             // Answer 504: the client wants only what is stored.
)

// exchange is one request's way through the cache.
type exchange struct {
	*cache
	req        request
	baseKey    string
	background bool // It refreshes a response, and has no client.

	// What the last lookup found.
	cacheable bool // There was one, and it worked.
	key       string
	loan      loan.Loan
	stored    record.Record
	found     bool // stored matches the request.
	mark      mark
	markLeft  time.Duration
	occupied  bool // key holds a response, but not one for this request.

	waited     bool
	impatient  bool // It has waited for staleWait.
	lease      node.Lease
	validating bool // The origin is asked whether stored still holds.
	asSent     bool // The origin gets the client's own conditions and range.
	status     cacheStatus
}

// close returns the stored response's buffer.
func (x *exchange) close() {
	x.lender.Return(&x.loan)
	x.found, x.stored.Body = false, nil
}

// begin makes the first lookup.
func (x *exchange) begin() {
	if !x.req.forOrigin {
		x.baseKey = x.cache.key(&x.req)
	}
	x.cacheable = x.baseKey != "" && x.lookup() == nil
}

// serveHit is begin for a server, and answers if the response is fresh. Nothing
// on this path keeps a pointer to the exchange, so it can stay on the stack.
func (x *exchange) serveHit(w http.ResponseWriter) bool {
	if x.begin(); !x.found || policy.Reuse(&x.req.directives, x.stored.Freshness, x.loan.Remaining) != policy.ServeFresh {
		return false
	}
	x.status.result = resultHit
	x.metrics.lookups[resultHit].Add(1)
	x.writeStored(w)
	return true
}

// plan goes on from the first lookup, and waits until the request can be
// answered from the cache or it is its turn to fetch. The error is the
// context's, or the timeout of the fetch that it waited for. Refresh gives the
// origin for a background refresh.
func (x *exchange) plan(refresh func(*exchange) origin) (step, error) {
	next, err := x.decide(refresh)
	if next != stepStored && next != stepFetch {
		x.close()
	}
	if err == nil && !x.background {
		x.metrics.lookups[x.status.result].Add(1)
	}
	return next, err
}

func (x *exchange) decide(refresh func(*exchange) origin) (step, error) {
	var deadline time.Time
	for waits, lastKey := 0, ""; x.cacheable; waits++ {
		if x.key != lastKey {
			waits, lastKey = 0, x.key
		}
		if x.reuse(waits > 0, refresh) {
			return stepStored, nil
		}
		if x.req.directives.NoStore || x.req.directives.OnlyIfCached || !x.storableKey() {
			return x.bypass()
		}
		if waits > 0 && x.mark == markSlow && !x.background {
			return stepPass, errOriginTimeout // It has waited as long as its own fetch would have.
		}
		if deadline.IsZero() {
			deadline = time.Now().Add(x.opts.WaitTimeout)
		}
		alone := x.goesAlone() || waits >= maxWaits || x.mark == markFailed && (waits > 0 || !x.found) || time.Now().After(deadline)
		lease, err := x.acquire(alone)
		switch {
		case lease != nil:
			x.leased(lease)
			return stepFetch, nil
		case errors.Is(err, context.DeadlineExceeded) && x.req.Context().Err() == nil:
			x.impatient = true
		case err != nil:
			return x.bypass()
		}
		x.waited, x.cacheable = true, x.lookup() == nil
	}
	return x.bypass()
}

func (x *exchange) acquire(alone bool) (node.Lease, error) {
	ctx := x.req.Context()
	if !alone && !x.background && x.usableOnError() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, staleWait)
		defer cancel()
	}
	return x.node.Acquire(ctx, CacheName, x.key, node.LeaseOptions{Seen: x.loan.Version, Timeout: x.opts.WaitTimeout, Alone: alone})
}

func (x *exchange) bypass() (step, error) {
	x.status = cacheStatus{result: resultBypass, method: x.req.Method != http.MethodGet && x.req.Method != http.MethodHead}
	if x.req.directives.OnlyIfCached && policy.Safe(x.req.Method) {
		return stepUnavailable, nil
	}
	if x.baseKey != "" && x.req.Context().Err() != nil {
		return stepPass, context.Cause(x.req.Context())
	}
	return stepPass, nil
}

// storableKey reports whether the node would take the key and its URL.
func (x *exchange) storableKey() bool {
	return len(x.key) <= node.MaxKeySize && fitsNode(keyURL(x.key))
}

// lookup finds the request's response, or else the key at which to store it.
func (x *exchange) lookup() error {
	if other, err := x.read(x.baseKey); !other {
		return err
	}
	slots := x.opts.MaxVariants - 1
	if slots == 0 {
		return nil
	}
	first := firstSlot(x.selector(x.stored.Selector.Names()), slots)
	victim := first
	for i := range min(maxProbes, slots) {
		slot := (first + i) % slots
		if other, err := x.read(slotKey(x.baseKey, slot)); !other {
			return err
		}
		if x.loan.State == node.Stale {
			victim = slot
		}
	}
	x.close()
	x.key = slotKey(x.baseKey, victim)
	return nil
}

// read looks at one key, and reports whether another variant is there.
func (x *exchange) read(key string) (other bool, err error) {
	x.close()
	x.key, x.mark, x.occupied = key, noMark, false
	x.loan, err = x.lender.Borrow(x.req.Context(), key)
	if errors.Is(err, node.ErrMiss) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if len(x.loan.Mark) > 0 {
		x.mark, x.markLeft = mark(x.loan.Mark[0]), x.loan.MarkRemaining
	}
	if readable := x.loan.State != node.Missing && x.stored.Decode(x.loan.Value) == nil; !readable {
		return false, nil
	}
	if x.loan.State == node.Stale {
		x.loan.Remaining = min(x.loan.Remaining, 0)
	}
	other = !x.matches(x.stored.Selector)
	// What was made for an anonymous client may not be what this one would get.
	x.found = !other && (!x.req.authorized || x.stored.Flags.Has(record.Public))
	if x.occupied = !x.found; x.occupied {
		x.mark = noMark // It is about that response.
	}
	return other, nil
}

// reuse reports whether the stored response answers the request. Either way it
// notes the reason for Cache-Status.
func (x *exchange) reuse(woken bool, refresh func(*exchange) origin) bool {
	if !x.found {
		x.status.result = resultMiss
		if x.mark == markUncacheable {
			x.status.result = resultUncacheable
		} else if x.occupied || x.key != x.baseKey {
			x.status.result = resultVaryMiss
		}
		return false
	}
	use := policy.Reuse(&x.req.directives, x.stored.Freshness, x.loan.Remaining)
	switch {
	case use == policy.ServeFresh && x.waited:
		x.status = cacheStatus{result: resultCollapsed, waitedFor: x.status.result}
	case use == policy.ServeFresh:
		x.status.result = resultHit
	case x.background:
		x.status.result = resultExpired
		return woken // Another has just tried.
	case use == policy.ServeStale:
		x.status.result = resultStale
	case use == policy.ServeAndRefresh:
		x.status = cacheStatus{result: resultStale, detail: "stale-while-revalidate"}
		x.refreshLater(refresh)
	case (x.impatient || x.mark == markSlow || x.mark == markFailed && woken) && x.usableOnError():
		x.status = cacheStatus{result: resultStale, detail: detailIfError}
		x.refreshLater(refresh)
	case x.loan.State == node.Fresh:
		x.status.result = resultReload
		return false
	default:
		x.status.result = resultExpired
		return false
	}
	return true
}

func (x *exchange) usableOnError() bool {
	return x.found && policy.ReuseOnError(&x.req.directives, x.stored.Freshness, x.loan.Remaining)
}

// goesAlone reports whether waiting for another's fetch would be of no use to
// this request, or its own fetch of no use to others.
func (x *exchange) goesAlone() bool {
	if x.background {
		return false
	}
	d := &x.req.directives
	neverFresh := x.found && (x.stored.Lifetime == 0 || x.stored.ExpiryAge > x.stored.Lifetime)
	outer, _ := x.req.Context().Value(loadKey{}).(*load)
	return neverFresh || x.occupied || x.mark == markUncacheable || x.mark == markSlow || x.req.Method == http.MethodHead ||
		d.NoCache || d.MaxAge.Set && d.MaxAge.Value == 0 || x.status.result == resultReload || outer.holds(x.key)
}

// leased settles how to fetch, now that it is this request's turn.
func (x *exchange) leased(lease node.Lease) {
	// The lease knows only of purges after its grant. One between the lookup and
	// the grant has removed the response, and a 304 must not bring it back.
	x.validating = x.found && x.lender.Unchanged(x.req.Context(), x.key, &x.loan)
	if !x.found {
		x.close()
	}
	x.lease = lease
	x.asSent = x.req.Method == http.MethodHead || !x.found && (x.mark == markUncacheable || x.occupied && x.req.authorized)
}
