// Package console is the web pages. It has no access of its own: a page reads by calling the API
// as the person who asked for it, and the browser writes by calling the API directly.
package console

import (
	"bytes"
	"embed"
	"errors"
	"html/template"
	"io/fs"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/web"
)

//go:embed pages static
var files embed.FS

// contentPolicy lacks form-action, which depends on the page.
// The loopback address is where a command that is waiting for the browser listens.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self' http://127.0.0.1:*; " +
	"base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Options is what the console needs.
type Options struct {
	// Origin is the service's own, and CookieDomain that of the gate's cookie, if any.
	Origin, CookieDomain string
	// Methods lists the ways to sign in, for the page that is seen before anyone has.
	Methods func() []client.SignInMethod
	Logger  *slog.Logger
}

type console struct {
	Options
	api     http.Handler
	origins *http.CrossOriginProtection
	failure *template.Template
}

// Mount adds the pages to the mux that serves the API.
func Mount(mux *http.ServeMux, o Options) error {
	c := &console{Options: o, api: mux, origins: http.NewCrossOriginProtection(), failure: parse("failure")}
	mux.HandleFunc("GET /{$}", c.home)
	mux.Handle("GET /login", page(c, "login", "Sign in", false, c.login))
	mux.Handle("GET /approve", page(c, "approve", "Approve with your passkey", false, blank))
	mux.Handle("GET /cli", page(c, "cli", "Sign in the command line", true, blank))
	mux.Handle("GET /request", page(c, "request", "Ask for emergency access", true, c.request))
	mux.Handle("GET /sessions", page(c, "sessions", "Sessions", true, sessions))
	mux.Handle("GET /sessions/{id}", page(c, "session", "Session", true, c.session))
	mux.Handle("GET /sessions/{id}/recordings/{recording}", page(c, "recording", "Recording", true, recording))
	mux.Handle("GET /sessions/{id}/now", page(c, "now", "Session", true, now))
	mux.Handle("GET /sessions/{id}/recordings/{recording}/watch", page(c, "watch", "Watch", true, watch))
	mux.HandleFunc("GET /sessions/{id}/recordings/{recording}/frames", c.frames)
	mux.Handle("GET /incidents/{ref}", page(c, "incident", "Incident", true, incident))
	mux.Handle("GET /asks/{id}", page(c, "ask", "Ask", true, c.ask))
	mux.Handle("GET /reviews", page(c, "reviews", "Reviews", true, reviews))
	mux.Handle("GET /passkeys", page(c, "passkeys", "Your passkeys", true, passkeys))
	mux.Handle("GET /admin", page(c, "admin", "Admin", true, admin))
	mux.Handle("POST /console/count", action(c, count))
	mux.Handle("POST /console/gate-cookie", action(c, c.setGateCookie))
	mux.HandleFunc("GET /static/{file}", func(w http.ResponseWriter, r *http.Request) {
		path := "static/" + r.PathValue("file")
		if _, err := fs.Stat(files, path); err != nil {
			web.NotFound(w, r)
			return
		}
		c.secure(w.Header())
		http.ServeFileFS(w, r, files, path)
	})
	return c.origins.AddTrustedOrigin(o.Origin)
}

func (c *console) secure(h http.Header) {
	h.Set("Content-Security-Policy", contentPolicy+"; form-action 'self'")
	h.Set("X-Frame-Options", "DENY")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Referrer-Policy", "same-origin")
	h.Set("Cache-Control", "no-store")
}

// A visit is one person's request for a page.
type visit struct {
	w   http.ResponseWriter
	r   *http.Request
	api *client.Client

	Title, Section string
	Me             client.Me
	Now            time.Time
	// Applications are the origins to which a form on the page may carry a token.
	Applications []string
}

// Can reports whether the visitor has a permission. Pages use it to leave out what the API would refuse.
func (v *visit) Can(permission string) bool { return slices.Contains(v.Me.Permissions, permission) }

// A pageData is what a template is given.
type pageData[T any] struct {
	*visit
	Page T
}

func (c *console) visit(w http.ResponseWriter, r *http.Request) *visit {
	return &visit{w: w, r: r, Now: time.Now().UTC(), api: &client.Client{HTTP: &http.Client{Transport: onBehalf{r, c.api}}}}
}

func parse(name string) *template.Template {
	return template.Must(template.New("layout.html").Funcs(functions).ParseFS(files, "pages/layout.html", "pages/parts.html", "pages/summary.html", "pages/"+name+".html"))
}

func page[T any](c *console, name, title string, signedIn bool, load func(*visit) (T, error)) http.HandlerFunc {
	t := sync.OnceValue(func() *template.Template { return parse(name) }) // most processes never show most pages
	return func(w http.ResponseWriter, r *http.Request) {
		var (
			data T
			err  error
		)
		v := c.visit(w, r)
		if v.Title, v.Section = title, name; signedIn {
			v.Me, err = v.api.Me(r.Context())
		}
		if err == nil {
			data, err = load(v)
		}
		if err != nil {
			c.fail(v, err)
			return
		}
		render(c, t(), http.StatusOK, pageData[T]{v, data})
	}
}

func blank(*visit) (struct{}, error) { return struct{}{}, nil }

func render[T any](c *console, t *template.Template, status int, v pageData[T]) {
	var body bytes.Buffer
	if err := t.Execute(&body, v); err != nil {
		web.Fail(v.w, v.r, c.Logger, err)
		return
	}
	c.secure(v.w.Header())
	if len(v.Applications) > 0 { // the page's head lists them, since a proxy refuses a header with hundreds
		v.w.Header().Set("Content-Security-Policy", contentPolicy)
	}
	v.w.Header().Set("Content-Type", "text/html; charset=utf-8")
	v.w.WriteHeader(status)
	_, _ = body.WriteTo(v.w) // the visitor may have gone
}

func (c *console) fail(v *visit, err error) {
	p, ok := errors.AsType[*client.Problem](err)
	if !ok {
		p = web.Problem(err)
	}
	if p.Code == "unauthenticated" {
		http.Redirect(v.w, v.r, "/login?next="+url.QueryEscape(v.r.URL.RequestURI()), http.StatusSeeOther)
		return
	}
	v.Title = p.Title
	render(c, c.failure, p.Status, pageData[*client.Problem]{v, p})
}

func (c *console) home(w http.ResponseWriter, r *http.Request) {
	v := c.visit(w, r)
	switch me, err := v.api.Me(r.Context()); {
	case err != nil:
		c.fail(v, err)
	case len(me.Scopes) > 0:
		http.Redirect(w, r, "/request", http.StatusSeeOther)
	default:
		http.Redirect(w, r, "/sessions", http.StatusSeeOther)
	}
}
