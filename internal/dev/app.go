package dev

import (
	"context"
	"fmt"
	"html/template"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/breakglass/breakglass/internal/dev/child"
)

// flagPage is the whole of a small admin application: anyone may look, and only a grant may change. It knows nothing of breakglass but one header.
var flagPage = template.Must(template.New("").Parse(`<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width"><meta name="color-scheme" content="light dark">
<title>Feature flags</title>
<body style="font: 1.1rem/1.5 system-ui; max-width: 36rem; margin: 3rem auto; padding: 0 1rem">
<h1>Feature flags</h1>
<p>A small application behind the gate. Anyone may look; a change requires emergency access.</p>
<p><code>new-checkout</code> is <strong>{{if .On}}on{{else}}off{{end}}</strong>.</p>
<form method="post" action="/flags/new-checkout"><button style="font: inherit">Turn it {{if .On}}off{{else}}on{{end}}</button></form>
{{with .User}}<p>You hold a grant as {{.}}.</p>{{end}}
</html>`))

func (s *stack) startApp(context.Context) error {
	var flips atomic.Int64
	on := func(flips int64) bool { return flips%2 == 0 }
	app := http.NewServeMux()
	app.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) {
		_ = flagPage.Execute(w, struct {
			On   bool
			User string
		}{on(flips.Load()), r.Header.Get("X-Break-Glass-User")})
	})
	app.HandleFunc("POST /flags/new-checkout", func(w http.ResponseWriter, r *http.Request) {
		state := map[bool]string{true: "on", false: "off"}[on(flips.Add(1))]
		if strings.Contains(r.Header.Get("Accept"), "text/html") {
			http.Redirect(w, r, "/", http.StatusSeeOther)
			return
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintf(w, "new-checkout turned %s by %s\n", state, r.Header.Get("X-Break-Glass-User"))
	})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	s.serveHTTP(listener, app)
	s.AppAddress = listener.Addr().String()
	s.AppPort, err = child.FreePort()
	s.appURL = fmt.Sprint("http://localhost:", s.AppPort)
	return err
}

func (s *stack) serveHTTP(listener net.Listener, handler http.Handler) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	go func() { _ = server.Serve(listener) }() // ends with Close
	s.closers = append(s.closers, func() { server.Close() })
}
