package httpcache

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/hearsay-cache/hearsay/httpcache/internal/field"
	"github.com/hearsay-cache/hearsay/node"
)

// purge answers the PURGE method, which never reaches the origin. It purges the
// request's URL, or else the tags in its header.
func (p *Proxy) purge(w http.ResponseWriter, r *request) {
	w.Header().Set("Cache-Control", "no-store")
	if p.purgeToken == "" {
		http.Error(w, "PURGE is off, because no API token is set.", http.StatusForbidden)
		return
	}
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	got, want := sha256.Sum256([]byte(strings.TrimSpace(token))), sha256.Sum256([]byte(p.purgeToken))
	if subtle.ConstantTimeCompare(got[:], want[:]) != 1 || !strings.EqualFold(scheme, "Bearer") {
		w.Header().Set("Www-Authenticate", `Bearer realm="hearsay"`)
		http.Error(w, "PURGE needs the API token, as Authorization: Bearer TOKEN.", http.StatusUnauthorized)
		return
	}

	what := Selection{Tags: append(field.Tags(r.Header), field.Groups(r.Header["Cache-Groups"])...)}
	if len(what.Tags) == 0 {
		for _, name := range [...]string{"Surrogate-Key", "Cache-Tag", "Xkey", "Cache-Groups"} {
			if len(r.Header[name]) > 0 {
				http.Error(w, name+" is empty or malformed, and names no tag.", http.StatusBadRequest)
				return
			}
		}
		what.URLs = []string{r.url()}
	}
	if soft := r.Header.Get("Soft-Purge"); soft != "" {
		var err error
		if what.Soft, err = strconv.ParseBool(soft); err != nil {
			http.Error(w, "Soft-Purge must be true or false.", http.StatusBadRequest)
			return
		}
	}
	ctx, cancel := context.WithTimeout(r.Context(), purgeWait)
	defer cancel()
	confirmation, err := Purge(ctx, p.cache.node, p.cache.opts, what)
	status := http.StatusOK
	switch {
	case errors.As(err, new(*node.UnconfirmedError)):
		status = http.StatusAccepted
	case errors.Is(err, node.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	case err != nil:
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	if confirmation.Pending == nil {
		confirmation.Pending = []string{}
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(confirmation) // If it fails, the client has gone.
}
