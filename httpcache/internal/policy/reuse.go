package policy

import (
	"net/http"
	"time"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
	"github.com/hearsay-cache/hearsay/httpcache/internal/record"
)

// Use is what a cache may do with a stored response.
type Use uint8

// The Uses.
const (
	Validate        Use = iota // Ask the origin first.
	ServeFresh                 // Serve it.
	ServeStale                 // Serve it, because the client allows that.
	ServeAndRefresh            // Serve it, and revalidate it in the background.
)

// Reuse decides whether a stored response may answer a request (RFC 9111,
// section 4.2). Remaining is the remaining lifetime of its object.
func Reuse(req *field.Directives, stored record.Freshness, remaining time.Duration) Use {
	age := stored.Age(remaining)
	left := stored.Lifetime - age
	switch {
	case req.NoCache, req.MaxAge.Set && (age > req.MaxAge.Value || req.MaxAge.Value == 0):
		return Validate
	case req.MinFresh.Set && left < req.MinFresh.Value:
		return Validate
	case remaining > 0:
		return ServeFresh
	}
	allowed := req.MaxStale.Set && -left <= req.MaxStale.Value
	switch {
	case -left < stored.WhileRevalidate && (allowed || !req.MaxAge.Set && !req.MaxStale.Set):
		return ServeAndRefresh
	case allowed && !stored.Flags.Has(record.NoStale):
		return ServeStale
	}
	return Validate
}

// ReuseOnError reports whether a stored response may stand in for an origin
// that has failed (RFC 5861, section 4).
func ReuseOnError(req *field.Directives, stored record.Freshness, remaining time.Duration) bool {
	window := stored.IfError
	if !stored.Flags.Has(record.NoStale) {
		window = max(window, req.StaleIfError.Value)
	}
	return !req.NoCache && window > 0 && stored.Age(remaining)-stored.Lifetime < window
}

// IsError reports whether stale-if-error covers a status.
func IsError(status int) bool {
	return status == http.StatusInternalServerError || status >= http.StatusBadGateway && status <= http.StatusGatewayTimeout
}

// HasValidator reports whether a response has an entity tag or a modification date.
func HasValidator(h http.Header) bool { return h.Get("Etag") != "" || h.Get("Last-Modified") != "" }

// Confirms reports whether a 304 is about the stored response (RFC 9111,
// section 4.3.4). The cache asks about one response at a time, so a 304 without
// validators is.
func Confirms(stored, h http.Header) bool {
	if etag := h.Get("Etag"); etag != "" && stored.Get("Etag") != "" {
		return field.SameETag(etag, stored.Get("Etag"))
	}
	return agrees(stored, h, "Last-Modified")
}

// HeadConfirms reports whether a 200 to a HEAD describes the stored response
// (RFC 9111, section 4.3.5).
func HeadConfirms(stored, h http.Header) bool {
	return agrees(stored, h, "Etag") && agrees(stored, h, "Last-Modified") && agrees(stored, h, "Content-Length")
}

func agrees(stored, h http.Header, name string) bool {
	return h.Get(name) == "" || h.Get(name) == stored.Get(name)
}

// Update puts the fields of a newer response into a stored header, except those
// on which the stored bytes depend (RFC 9111, section 3.2).
func Update(stored, newer http.Header) {
	for name, values := range newer {
		switch name {
		case "Content-Length", "Content-Encoding", "Content-Range", "Content-Md5", "Content-Digest":
		case "Etag":
			if stored.Get("Etag") == "" { // Else it is the same tag, and must stay as weak or strong as it is.
				stored[name] = values
			}
		default:
			stored[name] = values
		}
	}
}

// Safe reports whether a method is registered as safe, so that it invalidates nothing.
func Safe(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, "QUERY", "PROPFIND", "REPORT", "SEARCH":
		return true
	}
	return false
}
