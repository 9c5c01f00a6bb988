package httpcache

import (
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
	"github.com/hearsay-cache/hearsay/httpcache/internal/partial"
	"github.com/hearsay-cache/hearsay/httpcache/internal/policy"
	"github.com/hearsay-cache/hearsay/httpcache/internal/record"
	"github.com/hearsay-cache/hearsay/node"
)

// maxSkip is the largest body that is read through for a range although it
// will not be stored. For a larger one the origin is asked again, for the range.
const maxSkip = 1 << 20

var errUnaskedNotModified = errors.New("httpcache: the origin answered 304 to a request without conditions")

// fetch asks the origin under the lease, and returns the client's response.
// The lease is released by the time that response is stored or known not to be.
func (x *exchange) fetch(o origin) (*http.Response, error) {
	f := &fill{cache: x.cache, lease: x.lease, key: x.key, marked: x.mark == markUncacheable && x.markLeft > markTTL/2}
	f.quiet = x.occupied || x.loan.State == node.Fresh || x.req.Method == http.MethodHead
	f.supersedes = x.found && !x.req.authorized
	defer func() {
		if !f.running {
			x.lease.Release()
		}
	}()

	resp, err := x.send(o, f)
	if err == nil && resp.StatusCode == http.StatusNotModified && x.validating && !x.asSent {
		_ = resp.Body.Close() // It has none.
		if h := x.stored.Header.Header(); policy.Confirms(h, resp.Header) {
			return x.freshen(f, h, resp), nil
		}
		x.validating = false // The 304 is about something else.
		resp, err = x.send(o, f)
	}
	if err == nil && resp.StatusCode == http.StatusNotModified && (!x.asSent || !x.req.conditional) {
		_, err = resp.Body.Close(), errUnaskedNotModified
	}
	if err != nil || policy.IsError(resp.StatusCode) && x.found && (x.background || x.usableOnError()) {
		return x.failed(f, resp, err)
	}
	if x.req.Method == http.MethodHead {
		return x.afterHead(f, resp), nil
	}
	if x.found {
		outcome := validationModified
		if policy.IsError(resp.StatusCode) {
			outcome = validationFailed
		}
		x.metrics.revalidations[outcome].Add(1)
	}
	x.close()
	return x.deliver(o, f, resp)
}

// send makes one request to the origin. The response's body finishes f.load.
func (x *exchange) send(o origin, f *fill) (*http.Response, error) {
	l := x.startLoad()
	f.load = l
	out := x.req.Clone(l.ctx)
	if x.role == roleServer {
		out.Host = keyHost(x.req.scheme, x.req.host) // A router must not tell apart what the key does not.
	}
	if !x.asSent {
		x.askForWhole(out.Header)
	}
	if x.opts.Gzip {
		out.Header["Accept-Encoding"] = []string{x.selecting("Accept-Encoding")[1:]}
	}
	var timer *time.Timer
	if x.opts.OriginTimeout > 0 {
		timer = l.timeout(x.opts.OriginTimeout)
	}
	resp, err := x.call(o, out)
	if timer != nil {
		timer.Stop()
	}
	if err != nil {
		if aborted(l.ctx) {
			err = context.Cause(l.ctx)
		}
		l.finish(err)
		return nil, err
	}
	f.received = time.Now()
	if x.role == roleProxy {
		field.RemoveHopByHop(resp.Header)
	}
	if _, ok := resp.Header["Date"]; !ok {
		resp.Header["Date"] = []string{f.received.UTC().Format(http.TimeFormat)}
	}
	f.body = &originBody{body: resp.Body, load: l}
	if resp.Body = f.body; resp.ContentLength > 0 {
		f.body.pause.Store(int64(x.opts.OriginTimeout))
	}
	x.status.originStatus = resp.StatusCode
	return resp, nil
}

// askForWhole replaces the client's conditions and range, which are about its
// own copy, with conditions about the cache's.
func (x *exchange) askForWhole(h http.Header) {
	for _, name := range [...]string{"If-None-Match", "If-Modified-Since", "Range", "If-Range"} {
		delete(h, name)
	}
	etag, modified := x.stored.Header.Get("Etag"), x.stored.Header.Get("Last-Modified")
	if x.validating = x.validating && x.stored.Status == http.StatusOK && etag+modified != ""; !x.validating {
		return
	}
	if etag != "" {
		h.Set("If-None-Match", etag)
	}
	if modified != "" {
		h.Set("If-Modified-Since", modified)
	}
}

// assess applies the rules to a response with this status and header.
func (x *exchange) assess(f *fill, status int, h http.Header, resp *http.Response) policy.Refusal {
	authorized, cookie := x.req.authorized, x.req.cookie
	if sent := resp.Request; sent != nil { // A transport below may have added credentials.
		authorized, cookie = authorized || len(sent.Header["Authorization"]) > 0, cookie || len(sent.Header["Cookie"]) > 0
	}
	terms, refusal := x.rules.Assess(policy.Response{Status: status, Header: h, Authorized: authorized, Cookie: cookie, Received: f.received})
	f.terms, f.status, f.age = terms, status, field.Age(h["Age"])
	if refusal == policy.Storable {
		f.selector = x.selector(terms.Vary)
	}
	return refusal
}

// freshen updates the stored response, whose header is h, from a 304 or the
// answer to a HEAD, and answers from it.
func (x *exchange) freshen(f *fill, h http.Header, resp *http.Response) *http.Response {
	x.metrics.revalidations[validationNotModified].Add(1)
	policy.Update(h, resp.Header)
	if x.stored.Flags.Has(record.Packed) {
		varyByEncoding(h)
	}
	if refusal := x.assess(f, x.stored.Status, h, resp); refusal != policy.Storable {
		x.status.detail = string(refusal)
		f.refuse(storeUncacheable)
	} else {
		x.status.stored = f.restore(x.stored, h, x.mark == noMark && -x.loan.Remaining < x.opts.Keep/2)
	}
	// This client also gets what was not stored, such as its cookie.
	x.stored.Header, _ = record.FromHeader(h)
	x.stored.Flags |= f.terms.Flags & record.NoTransform
	return x.storedResponse(false)
}

// afterHead updates or outdates the stored response (RFC 9111, section 4.3.5).
// It updates only on a validator's word: else a monitor that polls with HEAD
// would keep an old body fresh for ever, and undo soft purges.
func (x *exchange) afterHead(f *fill, resp *http.Response) *http.Response {
	if x.found && resp.StatusCode == http.StatusOK {
		h := x.stored.Header.Header()
		if x.stored.Status != http.StatusOK || !policy.HeadConfirms(h, resp.Header) {
			x.metrics.revalidations[validationModified].Add(1)
			if x.loan.State == node.Fresh {
				x.invalidate(x.req.Context(), node.Invalidation{Cache: CacheName, Keys: []string{x.key}, Soft: true})
			}
		} else if x.validating && policy.HasValidator(resp.Header) {
			_ = resp.Body.Close() // It has none.
			return x.freshen(f, h, resp)
		}
	}
	x.close()
	return x.withStatus(resp)
}

// failed answers after an error or a 5xx, from the stored response if that is allowed.
func (x *exchange) failed(f *fill, resp *http.Response, err error) (*http.Response, error) {
	if resp != nil {
		_ = resp.Body.Close() // Nobody reads it.
	}
	clientLeft := x.req.Context().Err() != nil || errors.Is(context.Cause(f.load.ctx), context.DeadlineExceeded)
	if !clientLeft || x.background {
		f.fail(isTimeout(err))
		if x.found {
			x.metrics.revalidations[validationFailed].Add(1)
		}
		if err != nil {
			x.warn(f.load.ctx, "the origin failed", x.req.url(), err)
		}
		// What was purged while the origin took its time is not served either.
		if x.usableOnError() && x.node.ValueSize(CacheName, x.key) > 0 {
			x.status.detail = detailIfError
			return x.storedResponse(true), nil
		}
	}
	if x.found && x.stored.Flags.Has(record.NoStale) {
		x.status.detail = detailMustRevalidate
	}
	x.close()
	if err == nil {
		err = errAbandoned
	}
	return nil, err
}

// deliver starts storing a full response, if it may be stored, and cuts it to
// the client's conditions and range.
func (x *exchange) deliver(o origin, f *fill, resp *http.Response) (*http.Response, error) {
	client := *resp
	client.Trailer = resp.Trailer.Clone()
	if refusal := x.assess(f, resp.StatusCode, resp.Header, resp); refusal != policy.Storable {
		x.status.detail = string(refusal)
		f.refuse(storeUncacheable)
	} else if x.status.detail = f.start(resp); f.running {
		x.status.stored = true
	}
	body := &clientBody{reader: resp.Body, spool: resp.Body, load: f.load, origin: resp, client: &client}
	if client.Body = body; f.running {
		body.reader, body.spool, body.lingers = f.spool, f.spool, x.role == roleClient
	}

	switch h := client.Header; {
	case x.asSent:
	case x.background || x.req.conditional && partial.NotModified(x.req.Header, client.StatusCode, h, f.received):
		partial.StripContent(h)
		setStatus(&client, http.StatusNotModified)
		client.ContentLength, client.Trailer, body.client, body.reader = 0, nil, nil, http.NoBody
		if f.running && !x.background {
			f.load.detach(detachedLimit, errOriginTimeout)
		}
	case x.req.ranged && partial.Ranged(x.req.Header, client.StatusCode, h, f.received):
		if !x.cutRanges(f, &client, body) {
			body.left.Store(-1)
			_ = body.Close() // The origin is asked again.
			x.asSent, x.status.stored = true, false
			resp, err := x.send(o, new(fill))
			return x.withStatus(resp), err
		}
	}
	body.left.Store(client.ContentLength)
	if x.background && f.running {
		f.spool.Wait()
	}
	return x.withStatus(&client), nil
}

// cutRanges makes a 206 of a 200 that is arriving. It reports false if it
// would be better to ask the origin for the ranges.
func (x *exchange) cutRanges(f *fill, client *http.Response, body *clientBody) bool {
	size, stream := client.ContentLength, body.reader
	ranges, ok := field.Ranges(x.req.Header["Range"], size)
	source := partial.Skipping(func() io.Reader { return stream })
	switch {
	case size >= 0 && !ok:
		return true // The field is ignored.
	case size < 0 && x.req.Header.Get("Range") == "bytes=0-":
		return true // A 206 would have to wait for the length, and live media has none.
	case size >= 0 && partial.Ascending(ranges) && (f.running || size <= maxSkip || len(ranges) == 0 || ranges[0].Length == size):
	case !f.running:
		return false
	default:
		whole, complete := f.spool.Wait()
		if !complete {
			return false
		}
		size, source = int64(len(whole)), x.source(whole, false)
		if ranges, ok = field.Ranges(x.req.Header["Range"], size); !ok {
			return true
		}
	}
	status, reader, length := partial.Cut(client.Header, ranges, size, source)
	setStatus(client, status)
	client.ContentLength, client.Trailer, client.TransferEncoding, body.client, body.reader = length, nil, nil, nil, reader
	if length == 0 && f.running {
		f.load.detach(detachedLimit, errOriginTimeout)
	}
	return true
}

// withStatus adds Cache-Status to a response from the origin, which may be nil.
func (x *exchange) withStatus(resp *http.Response) *http.Response {
	if resp != nil {
		resp.Header.Add("Cache-Status", x.status.String())
	}
	return resp
}

func isTimeout(err error) bool {
	var timeout interface{ Timeout() bool }
	return errors.As(err, &timeout) && timeout.Timeout()
}
