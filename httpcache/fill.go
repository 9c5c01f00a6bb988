package httpcache

import (
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
	"github.com/hearsay-cache/hearsay/httpcache/internal/policy"
	"github.com/hearsay-cache/hearsay/httpcache/internal/record"
	"github.com/hearsay-cache/hearsay/httpcache/internal/spool"
	"github.com/hearsay-cache/hearsay/node"
)

const (
	// streamWait is how long others wait for a body of unknown length.
	streamWait = 3 * time.Second
	// maxHeaderSize bounds a stored header, which every hit copies.
	maxHeaderSize = record.MaxField
	// sealRoom is room in a spool for what is known only after the body: its
	// length, tags from the handler, and trailers. More than that costs a copy.
	sealRoom = 512
)

// fill stores one response, or a mark in its place, under a lease. Once it
// runs it has a goroutine of its own, and so holds nothing of the request.
type fill struct {
	*cache
	lease node.Lease
	key   string
	// quiet leaves no mark, because the outcome says nothing about the key.
	// marked means that a mark is there and will last. supersedes means that
	// this response replaces the stored one, even if it is not stored itself.
	quiet, marked, supersedes bool

	load     *load
	body     *originBody
	received time.Time

	status   int
	terms    policy.Terms
	age      time.Duration // as the origin gave it
	selector record.Fields

	running bool
	spool   *spool.Spool
}

// start begins to collect the body. If it cannot, it returns why, for Cache-Status.
func (f *fill) start(resp *http.Response) string {
	pack := f.opts.Gzip && policy.Compressible(resp.Header, f.terms) && (resp.ContentLength < 0 || resp.ContentLength >= int64(f.opts.GzipMinSize))
	if pack {
		varyByEncoding(resp.Header)
	}
	h := resp.Header.Clone()
	rec, _, ok := f.record(h, nil)
	if !ok {
		f.refuse(storeUncacheable)
		return "header-too-large"
	}
	var err error
	f.spool, err = spool.New(f.node, f.body, spool.Size{
		Length: resp.ContentLength, Limit: f.node.MaxObjectSize() - int64(rec.Overhead()),
		Before: record.BodyOffset, After: rec.Overhead() + sealRoom,
	})
	if errors.Is(err, spool.ErrTooLarge) {
		f.count(err)
		return "too-large"
	} else if err != nil {
		f.count(err)
		return "no-room"
	}
	f.body.filling.Store(true)
	f.body.pause.Store(int64(f.opts.OriginTimeout))
	f.running = true
	run := func(nodeCtx context.Context) {
		defer context.AfterFunc(nodeCtx, func() { f.load.cancel(errNodeClosed) })()
		f.run(resp, h, pack)
	}
	if !f.node.Go(run) {
		f.lease.Release()
		f.body.filling.Store(false)
		f.spool.Finish() // The client reads straight from the origin.
	}
	return ""
}

// run stores the response before the client sees its end.
func (f *fill) run(resp *http.Response, h http.Header, pack bool) {
	defer f.spool.Finish()
	defer func() { f.lease.Release() }()
	buf, err := f.collect(resp.ContentLength, h)
	if f.body.filling.Store(false); err != nil {
		if resp.ContentLength < 0 {
			f.body.pause.Store(0) // It is a stream like any other now.
		}
		f.count(err)
		return
	}
	f.load.finish(nil)

	body := buf[record.BodyOffset:]
	if f.status != http.StatusNoContent {
		h["Content-Length"] = []string{strconv.Itoa(len(body))}
	}
	rec, tags, ok := f.record(h, nil)
	trailer, whole := record.FromHeader(resp.Trailer)
	if !ok || !whole || len(resp.Trailer["Set-Cookie"]) > 0 {
		f.refuse(storeUncacheable)
		return
	}
	rec.Size, rec.Trailer = int64(len(body)), trailer
	if pack && len(body) >= f.opts.GzipMinSize && trailer == "" && f.node.Reserve(int64(len(buf))) {
		defer f.node.Unreserve(int64(len(buf)))
		if packed := f.gzip.pack(body, rec.Overhead()); packed != nil {
			buf, rec.Selector = packed, anyEncoding(rec.Selector)
			rec.Flags |= record.Packed
		}
	}
	options := f.options(&rec, tags)
	f.store(rec.Seal(buf), options)
}

// collect reads the body. One of unknown length that goes on and on may have
// no end, so after streamWait the fill stops making others wait for it.
func (f *fill) collect(length int64, h http.Header) ([]byte, error) {
	if length >= 0 {
		return f.spool.Fill(f.load.ctx)
	}
	var checked []string
	var valid bool
	swapped := make(chan struct{})
	timer := time.AfterFunc(streamWait, func() {
		defer close(swapped)
		checked, valid = f.stepAside(h)
	})
	buf, err := f.spool.Fill(f.load.ctx)
	if timer.Stop() {
		return buf, err
	}
	<-swapped
	// A tag that the handler added since may have been purged under the first lease.
	if _, tags, _ := f.record(h, nil); err == nil && (!valid || !slices.Equal(tags, checked)) {
		return nil, node.ErrInvalidated
	}
	return buf, err
}

// stepAside trades the lease for one that nobody waits for. The new one is taken
// before the old one is checked, so no purge of these tags falls between them.
func (f *fill) stepAside(h http.Header) (tags []string, valid bool) {
	_, tags, _ = f.record(h, nil)
	alone, err := f.node.Acquire(f.load.ctx, CacheName, f.key, node.LeaseOptions{Alone: true})
	if err != nil {
		return nil, false
	}
	valid = f.lease.Valid(f.load.ctx, tags, keyURL(f.key))
	f.mark(markUncacheable, markTTL, node.LeaveObject)
	f.lease.Release()
	f.lease = alone
	return tags, valid
}

// restore stores an old response again with a new header, and reports whether it did.
// It keeps all its tags, because its body still depends on what they name.
// Lasts means that the old object will stay for a while, and has no mark to clear.
func (f *fill) restore(old record.Record, h http.Header, lasts bool) bool {
	rec, tags, ok := f.record(h, append(old.Tags.Names(), f.headerTags(old.Header.Header())...))
	if !ok {
		f.refuse(storeUncacheable)
		return false
	}
	rec.Size, rec.Trailer, rec.Body = old.Size, old.Trailer, old.Body
	if old.Flags.Has(record.Packed) {
		rec.Selector = anyEncoding(rec.Selector)
		rec.Flags |= record.Packed
	}
	if lasts && addsNothing(&old, &rec) {
		return false
	}
	size := int64(rec.Overhead() + len(rec.Body))
	if !f.node.Reserve(size) {
		f.count(spool.ErrNoRoom)
		return false
	}
	defer f.node.Unreserve(size)
	options := f.options(&rec, tags)
	return f.store(rec.Encode(), options)
}

// addsNothing reports whether a response that is validated on every use differs
// from its old self only in Date. Storing it would copy the body, and send it to
// every peer, on each request.
func addsNothing(old, rec *record.Record) bool {
	for _, r := range [...]*record.Record{old, rec} {
		if r.Lifetime+r.WhileRevalidate+r.IfError > 0 {
			return false
		}
	}
	before, after := old.Header.Header(), rec.Header.Header()
	before["Date"], after["Date"] = nil, nil
	return old.Flags == rec.Flags && old.Selector == rec.Selector && old.Tags == rec.Tags && maps.EqualFunc(before, after, slices.Equal)
}

// record returns what is stored of a header, and all the response's tags. Only
// those that the header does not show are kept in the record, for the next
// revalidation. It reports false if the header or the tags are too much.
func (f *fill) record(h http.Header, oldTags []string) (record.Record, []string, bool) {
	kept := maps.Clone(h)
	field.RemoveHopByHop(kept)
	for _, name := range f.terms.Omit {
		if name != "Content-Length" && name != "Content-Encoding" { // The body cannot be read without them.
			delete(kept, name)
		}
	}
	header, whole := record.FromHeader(kept)
	tags := distinct(slices.Concat(oldTags, f.load.handlerTags(), f.headerTags(h)))
	if !whole || len(header) > maxHeaderSize || len(tags) > node.MaxTags ||
		slices.ContainsFunc(tags, func(tag string) bool { return len(tag) > node.MaxTagSize }) {
		return record.Record{}, nil, false
	}
	shown := distinct(f.headerTags(kept))
	hidden := slices.DeleteFunc(slices.Clone(tags), func(tag string) bool {
		_, found := slices.BinarySearch(shown, tag)
		return found
	})
	return record.Record{
		Freshness: f.terms.Freshness, Status: f.status, Selector: f.selector, Header: header, Tags: record.FromNames(hidden),
	}, tags, true
}

func (f *fill) headerTags(h http.Header) []string {
	tags := field.Tags(h)
	for _, group := range field.Groups(h["Cache-Groups"]) {
		tags = append(tags, group, groupTag(keyURL(f.key), group))
	}
	return tags
}

// groupTag is a cache group within its origin, which is all that another
// response of that origin may invalidate (RFC 9875, section 2.1).
func groupTag(url, group string) string { return originOf(url) + " " + group }

func distinct(tags []string) []string {
	tags = slices.DeleteFunc(tags, func(tag string) bool { return tag == "" })
	slices.Sort(tags)
	return slices.Compact(tags)
}

// options turns the response's age into the lifetime of its object. The age is
// the corrected_age_value of RFC 9111, section 4.2.3, which needs no agreement
// between this clock and the origin's.
func (f *fill) options(rec *record.Record, tags []string) node.FillOptions {
	age := f.age + time.Since(f.load.started)
	rec.ExpiryAge = max(rec.Lifetime, age)
	ttl := rec.Lifetime - age
	if ttl <= 0 {
		ttl = -time.Nanosecond // 0 would mean for ever.
		rec.ExpiryAge = max(rec.ExpiryAge, rec.Lifetime+time.Nanosecond)
	}
	return node.FillOptions{
		TTL: ttl, Grace: max(f.opts.Keep, rec.WhileRevalidate, rec.IfError), Tags: tags, URL: keyURL(f.key), Optional: true,
	}
}

func (f *fill) store(value []byte, options node.FillOptions) bool {
	err := f.lease.Store(context.WithoutCancel(f.load.ctx), value, options)
	f.count(err)
	return err == nil
}
