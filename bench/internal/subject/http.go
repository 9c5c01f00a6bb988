package subject

import (
	"net"
	"net/http"
	"strconv"
)

// Constant returns a handler that answers every request with the same cacheable body.
func Constant(size int) http.Handler {
	body, length := valueOf(size), strconv.Itoa(size)
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Cache-Control", "public, max-age=3600")
		w.Header().Set("Content-Length", length)
		_, _ = w.Write(body)
	})
}

// ServeConstant serves Constant for the rest of the process's life, and returns its address.
func (s *Subject) ServeConstant(size int, addr *string) error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	go func() { panic(http.Serve(listener, Constant(size))) }()
	*addr = listener.Addr().String()
	return nil
}
