package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/hearsay-cache/hearsay/internal/jsonbytes"
	"github.com/hearsay-cache/hearsay/node"
)

// maxInvalidationSize is small because a body of short names takes over ten
// times its size to apply, and is outside the memory limit: a full node must not refuse it.
const maxInvalidationSize = 1 << 20

func (h *Handler) invalidate(w http.ResponseWriter, r *http.Request) error {
	if r.URL.RawQuery != "" {
		return badRequest("this route takes no parameters; put them in the JSON body")
	}
	body, err := readDocument(w, r, maxInvalidationSize)
	if err != nil {
		return err
	}
	invalidation, err := parseInvalidation(body)
	if err != nil {
		return err
	}
	for _, typed := range invalidation.URLs {
		// A URL that does not parse is left for the node to refuse.
		if stored, err := h.options.HTTPCache.CanonicalURL(typed); err == nil && stored != typed {
			invalidation.URLs = append(invalidation.URLs, stored)
		}
	}
	confirmation, err := h.confirm(r.Context(), invalidation)
	if err != nil {
		return err
	}
	return writeConfirmation(w, confirmation)
}

// parseInvalidation walks the object itself, because package json lets the
// second of two "tags" members replace the first.
func parseInvalidation(body []byte) (node.Invalidation, error) {
	const form = `the body must be one JSON object, such as {"tags": ["user:42"]}`
	inv := node.Invalidation{Wait: true}
	decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(body, []byte("\ufeff"))))
	if open, _ := decoder.Token(); open != json.Delim('{') {
		return inv, badRequest(form)
	}
	seen := map[string]bool{}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return inv, badRequest("%s: %v", form, err)
		}
		name, _ := token.(string)
		if seen[name] {
			return inv, badRequest("%s is given twice", excerpt(name))
		}
		seen[name] = true
		if err := decodeMember(decoder, name, &inv); err != nil {
			return inv, badRequest("%s: %s", excerpt(name), strings.TrimPrefix(err.Error(), "json: "))
		}
	}
	_, closeErr := decoder.Token()
	if _, err := decoder.Token(); closeErr != nil || !errors.Is(err, io.EOF) {
		return inv, badRequest(form)
	}
	switch {
	case len(inv.Keys) > 0 && inv.Cache == "":
		return inv, badRequest(`"keys" needs "cache"`)
	case len(inv.Keys)+len(inv.Tags)+len(inv.URLs) == 0 && !inv.All:
		return inv, badRequest(`nothing to invalidate: give "keys", "tags", "urls" or "all": true`)
	}
	return inv, nil
}

func decodeMember(decoder *json.Decoder, name string, inv *node.Invalidation) error {
	var err error
	want := "a list of strings"
	switch name {
	case "cache":
		var cache *jsonbytes.String
		if err = decoder.Decode(&cache); cache != nil {
			inv.Cache = string(*cache)
		}
	case "keys":
		inv.Keys, err = decodeList(decoder)
	case "tags":
		inv.Tags, err = decodeList(decoder)
	case "urls":
		inv.URLs, err = decodeList(decoder)
	case "all":
		want, err = "true or false", decoder.Decode(&inv.All)
	case "soft":
		want, err = "true or false", decoder.Decode(&inv.Soft)
	default:
		return errors.New("is not one of cache, keys, tags, urls, all, soft")
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return errors.New("expected " + want + ", and found a JSON " + wrong.Value)
	}
	return err
}

func decodeList(decoder *json.Decoder) ([]string, error) {
	var list []jsonbytes.String
	err := decoder.Decode(&list)
	return convert[string](list), err
}

// confirm applies an invalidation. Members that have not confirmed it are an outcome, not an error.
func (h *Handler) confirm(ctx context.Context, inv node.Invalidation) (node.Confirmation, error) {
	ctx, cancel := waitContext(ctx, inv.Wait)
	defer cancel()
	confirmation, err := h.node.Invalidate(ctx, inv)
	if unconfirmed, ok := errors.AsType[*node.UnconfirmedError](err); ok {
		return unconfirmed.Confirmation, nil
	}
	return confirmation, err
}

func writeConfirmation(w http.ResponseWriter, c node.Confirmation) error {
	status := http.StatusOK
	if len(c.Pending) > 0 {
		status = http.StatusAccepted
	}
	// Empty lists print as [], not null.
	return writeJSON(w, status, node.Confirmation{Confirmed: append([]string{}, c.Confirmed...), Pending: append([]string{}, c.Pending...)})
}
