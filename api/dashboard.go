package api

import (
	"embed"
	"net/http"
	"path"
	"strings"
)

//go:embed dashboard
var dashboardFiles embed.FS

// dashboardPolicy allows the page its own files and API, and nothing else. With
// Trusted Types required and none allowed, the browser itself refuses to parse any string as markup.
const dashboardPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// dashboardRoutes serves the page at / and its files under /dashboard/. They
// hold no data, and the page has to load before it can ask for the token.
func dashboardRoutes() map[string]methods {
	// Package mime would consult the machine, and Windows may call a script text/plain.
	types := map[string]string{".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
	routes := map[string]methods{"": {http.MethodGet: redirectToSlash}}
	files, _ := dashboardFiles.ReadDir("dashboard") // The compiler has checked that it exists.
	for _, file := range files {
		name := "dashboard/" + file.Name()
		routes["/"+strings.TrimSuffix(name, "dashboard/index.html")] = methods{http.MethodGet: func(w http.ResponseWriter, _ *http.Request) error {
			content, err := dashboardFiles.ReadFile(name)
			if err != nil {
				return err
			}
			w.Header().Set("Content-Type", types[path.Ext(name)]+"; charset=utf-8")
			w.Header().Set("Content-Security-Policy", dashboardPolicy)
			w.Header().Set("Referrer-Policy", "no-referrer")
			_, _ = w.Write(content) // It fails only if the client has gone.
			return nil
		}}
	}
	return routes
}

// redirectToSlash sends /prefix to /prefix/, where the page's relative links work.
func redirectToSlash(w http.ResponseWriter, r *http.Request) error {
	requested, _, _ := strings.Cut(r.RequestURI, "?")
	w.Header().Set("Location", "./"+path.Base(requested)+"/")
	w.WriteHeader(http.StatusTemporaryRedirect)
	return nil
}
