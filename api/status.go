package api

import (
	"io"
	"net/http"

	"github.com/hearsay-cache/hearsay/config"
	"github.com/hearsay-cache/hearsay/internal/jsonbytes"
	"github.com/hearsay-cache/hearsay/node"
)

const maxPatchSize = 64 << 10

func (h *Handler) health(w http.ResponseWriter, _ *http.Request) error {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = io.WriteString(w, "ok\n") // It fails only if the client has gone.
	return nil
}

func (h *Handler) readiness(w http.ResponseWriter, r *http.Request) error {
	switch {
	case h.draining.Err() != nil:
		return refuse(http.StatusServiceUnavailable, "the node is shutting down")
	case !h.node.Ready():
		return refuse(http.StatusServiceUnavailable, "the node is warming up")
	}
	return h.health(w, r)
}

func (h *Handler) stats(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, struct {
		Name    string `json:"name"`
		Version string `json:"version,omitempty"`
		node.Stats
	}{h.node.Name(), h.options.Version, h.node.Stats()})
}

func (h *Handler) members(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, append([]node.Member{}, h.node.Members()...))
}

func (h *Handler) caches(w http.ResponseWriter, _ *http.Request) error {
	type cache struct {
		Name jsonbytes.String `json:"name"`
		node.CacheStats
	}
	caches := []cache{}
	for _, stats := range h.node.Caches() {
		caches = append(caches, cache{jsonbytes.String(stats.Name), stats})
	}
	return writeJSON(w, http.StatusOK, caches)
}

func (h *Handler) getConfig(w http.ResponseWriter, _ *http.Request) error {
	return writeJSON(w, http.StatusOK, h.node.Config())
}

func (h *Handler) patchConfig(w http.ResponseWriter, r *http.Request) error {
	patch, err := readDocument(w, r, maxPatchSize)
	if err != nil {
		return err
	}
	if len(patch) == 0 {
		return badRequest(`the body is empty; send the settings to change, such as {"memory_limit": "1GiB"}`)
	}
	err = h.node.Reconfigure(func(c *config.Config) error { return c.Patch(patch) })
	if err != nil && statusOf(err) == http.StatusInternalServerError {
		return badRequest("%v", err)
	} else if err != nil {
		return err
	}
	if h.options.OnReconfigure != nil {
		h.options.OnReconfigure()
	}
	return h.getConfig(w, r)
}
