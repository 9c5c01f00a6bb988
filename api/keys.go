package api

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/hearsay-cache/hearsay/api/internal/buffer"
	"github.com/hearsay-cache/hearsay/internal/urlnorm"
	"github.com/hearsay-cache/hearsay/node"
)

const (
	keysPrefix = "/v1/caches/"
	// confirmTimeout is how long a request waits for the cluster before it answers 202.
	confirmTimeout = 2 * time.Second
)

// parseKeyPath splits /v1/caches/{cache}/keys/{key}. The key is all the rest, slashes included.
func parseKeyPath(path string) (cache, key string, err error) {
	cache, rest, _ := strings.Cut(strings.TrimPrefix(path, keysPrefix), "/")
	key, ok := strings.CutPrefix(rest, "keys/")
	if !ok {
		return "", "", refuse(http.StatusNotFound, "there is no route %s; a key is at /v1/caches/{cache}/keys/{key}", excerpt(path))
	}
	if cache, err = url.PathUnescape(cache); err == nil {
		key, err = url.PathUnescape(key)
	}
	if err != nil {
		return "", "", badRequest("the path is malformed: %v", err)
	}
	if err := checkSize("cache name", cache, node.MaxCacheNameSize); err != nil {
		return "", "", err
	}
	return cache, key, checkSize("key", key, node.MaxKeySize)
}

func checkSize(what, name string, most int) error {
	switch {
	case name == "":
		return badRequest("the %s is empty", what)
	case len(name) > most:
		return badRequest("the %s is %d bytes long, and the limit is %d", what, len(name), most)
	}
	return nil
}

func (h *Handler) getKey(w http.ResponseWriter, r *http.Request) error {
	cache, key, err := parseKeyPath(sentPath(r.URL))
	if err != nil {
		return err
	}
	q := parseQuery(r.URL.RawQuery, "stale")
	allowStale := q.flag("stale")
	if q.err != nil {
		return q.err
	}

	buf, err := h.buffers.Get(r.Context(), h.node.ValueSize(cache, key))
	if err != nil {
		return err
	}
	defer buf.Release()
	entry, err := h.node.Lookup(r.Context(), cache, key, buf.Bytes())
	switch {
	case err != nil:
		return err
	case entry.State == node.Missing:
		return node.ErrMiss
	case entry.State == node.Stale && !allowStale:
		return fmt.Errorf("%w, but for a stale copy, which ?stale=true serves", node.ErrMiss)
	}
	buf.Hold(entry.Value)

	header := w.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Length", strconv.Itoa(len(entry.Value)))
	header.Set("Hearsay-State", entry.State.String())
	if entry.Remaining != node.Forever {
		header.Set("Hearsay-Remaining", strconv.FormatFloat(entry.Remaining.Seconds(), 'f', 3, 64))
	}
	if r.Method != http.MethodHead {
		control := http.NewResponseController(w)
		buf.Send(w, func() { _ = control.SetWriteDeadline(time.Now().Add(stallTimeout)) })
	}
	return nil
}

// parseSetOptions makes the node's checks ahead of it, so that a malformed
// request is refused before its body is read, and is not taken for an oversized one.
func parseSetOptions(rawQuery string) (node.SetOptions, error) {
	q := parseQuery(rawQuery, "ttl", "grace", "tag", "url", "wait")
	options := node.SetOptions{
		TTL: q.duration("ttl"), Grace: q.duration("grace"), Tags: q.Values["tag"], URL: q.Get("url"), Wait: q.flag("wait"),
	}
	if q.Has("ttl") && options.TTL == 0 {
		q.fail(badRequest("ttl: must be more than 0; leave it out for no expiry"))
	}
	if len(options.Tags) > node.MaxTags {
		q.fail(badRequest("there are %d tags, and the limit is %d", len(options.Tags), node.MaxTags))
	}
	for _, tag := range options.Tags {
		q.fail(checkSize("tag", tag, node.MaxTagSize))
	}
	if q.Has("url") {
		normal, err := urlnorm.Normalize(options.URL)
		if err != nil {
			q.fail(badRequest("url: %v", err))
		}
		q.fail(checkSize("url", normal, node.MaxURLSize))
	}
	return options, q.err
}

func (h *Handler) putKey(w http.ResponseWriter, r *http.Request) error {
	cache, key, err := parseKeyPath(sentPath(r.URL))
	if err != nil {
		return err
	}
	options, err := parseSetOptions(r.URL.RawQuery)
	if err != nil {
		return err
	}
	if r.Header.Get("Content-Range") != "" {
		return badRequest("a value is stored whole: PUT takes no Content-Range")
	}

	most := h.node.MaxObjectSize()
	buf, err := h.buffers.Read(r.Context(), bodyOf(w, r), r.ContentLength, most)
	if errors.Is(err, buffer.ErrTooLong) {
		err = fmt.Errorf("%w: the limit is %d bytes (max_object_size, and at most an eighth of memory_limit)", node.ErrTooLarge, most)
	}
	if errors.Is(err, node.ErrTooLarge) || errors.Is(err, buffer.ErrBusy) {
		// The client meant to replace the old value, so that one is out of date.
		if _, failed := h.confirm(r.Context(), node.Invalidation{Cache: cache, Keys: []string{key}, Wait: options.Wait}); failed != nil {
			return failed
		}
		return fmt.Errorf("%w; any old value was removed", err)
	}
	if err != nil {
		return err
	}
	defer buf.Release()

	ctx, cancel := waitContext(r.Context(), options.Wait)
	defer cancel()
	err = h.node.Set(ctx, cache, key, buf.Bytes(), options)
	if errors.Is(err, node.ErrTooLarge) || errors.Is(err, node.ErrNoRoom) {
		return err // The removal of the old value may be unconfirmed too, but this is no 202.
	}
	if unconfirmed, ok := errors.AsType[*node.UnconfirmedError](err); ok {
		return writeConfirmation(w, unconfirmed.Confirmation)
	}
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

func (h *Handler) deleteKey(w http.ResponseWriter, r *http.Request) error {
	cache, key, err := parseKeyPath(sentPath(r.URL))
	if err != nil {
		return err
	}
	q := parseQuery(r.URL.RawQuery, "wait")
	wait := q.flag("wait")
	if q.err != nil {
		return q.err
	}
	confirmation, err := h.confirm(r.Context(), node.Invalidation{Cache: cache, Keys: []string{key}, Wait: wait})
	if err != nil {
		return err
	}
	if wait && len(confirmation.Pending) > 0 {
		return writeConfirmation(w, confirmation)
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// waitContext outlives the client: a write that arrived whole takes effect
// even if its sender hangs up.
func waitContext(ctx context.Context, wait bool) (context.Context, context.CancelFunc) {
	ctx = context.WithoutCancel(ctx)
	if !wait {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, confirmTimeout)
}
