package application

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/relay/proxy"
)

// cookie returns the one that holds a token for this host alone.
func (a *application) cookie(token string, life time.Duration) *http.Cookie {
	c := &http.Cookie{Name: client.TokenCookie, Value: token, Path: "/", MaxAge: int(life / time.Second), HttpOnly: true, SameSite: http.SameSiteLaxMode}
	if a.scheme == "https" {
		c.Name, c.Secure = "__Host-"+c.Name, true
	}
	return c
}

// cookieToken also takes the cookie that the console sets under gate.cookie_domain.
func (a *application) cookieToken(r *http.Request) string {
	for _, name := range []string{"__Host-" + client.TokenCookie, client.TokenCookie} {
		if c, err := r.Cookie(name); err == nil {
			return strings.TrimSpace(c.Value)
		}
	}
	return ""
}

// checkOrigin refuses a write that another page makes with the browser's cookie. A scope that lets preflights pass leaves that to its application.
func (a *application) checkOrigin(x *proxy.Exchange) error {
	site, origin := x.R.Header.Get("Sec-Fetch-Site"), x.R.Header.Get("Origin")
	foreign := site != "same-origin" && site != "none"
	if site == "" {
		foreign = origin != "" && origin != a.Origin
	}
	if foreign && !a.PreflightPasses && (x.Action.Write || x.Upgrade() != "") {
		return refusal.New(refusal.Forbidden, "a page on another origin may not use this browser's grant")
	}
	return nil
}

// enter takes a token from the console's form. It answers with a page, since a form's redirects are bound by the console's content policy.
func (a *application) enter(x *proxy.Exchange) {
	if x.R.Method != http.MethodPost || x.R.Header.Get("Origin") != a.Console {
		a.refuse(x, "", refusal.New(refusal.Forbidden, "only the console at %s can put a grant in this browser", a.Console))
		return
	}
	_ = http.NewResponseController(x.W).SetReadDeadline(time.Now().Add(10 * time.Second)) // it fails only if closed
	x.R.Body = http.MaxBytesReader(x.W, x.R.Body, 8<<10)
	token := x.R.PostFormValue("token")
	if err := x.Open(token, nil); err != nil {
		a.refuse(x, token, err)
		return
	}
	next := "/"
	if path, ours := strings.CutPrefix(x.R.PostFormValue("return_to"), a.Origin); ours {
		next = web.LocalPath(path)
	}
	// The browser may send nothing between an extension and the old expiry, so the cookie must allow for extensions now.
	http.SetCookie(x.W, a.cookie(token, time.Until(x.Conn.Grant.LatestExpiry())+time.Second))
	x.W.Header().Set("Refresh", "0; url="+a.Origin+next)
	web.Page{Title: "This browser holds the grant", Link: a.Origin + next, LinkLabel: "Go on to the application"}.Serve(x.W, http.StatusOK)
}

// refuse sends a browser to the form if a new grant would help, and tells a program where that is.
func (a *application) refuse(x *proxy.Exchange, token string, why error) {
	p, form := x.Problem(why), url.Values{"scope": {a.Scope}}
	isDead := true
	switch refusal.Code(p.Code) {
	case refusal.GrantExpired, refusal.GrantRevoked, refusal.RecordLimit:
		p.SessionID, _ = grant.TokenSession(token)
		form.Set("renews", p.SessionID)
	case refusal.TokenInvalid:
	case refusal.TokenRequired, refusal.WrongScope:
		isDead = false
	default:
		form, isDead = nil, false
	}
	if form != nil {
		p.RequestURL = a.Console + "/request?" + form.Encode()
		x.W.Header().Set("X-Break-Glass-Request-Url", p.RequestURL)
	}
	switch {
	case !web.WantsPage(x.R):
		web.Refuse(x.W, p)
	case form == nil:
		web.Page{Title: p.Title, Says: []string{p.Detail}, Link: a.Console + "/sessions", LinkLabel: "Open breakglass"}.Serve(x.W, p.Status)
	default:
		// Left in the browser, a dead token would get even reads refused.
		if isDead && token == a.cookieToken(x.R) {
			http.SetCookie(x.W, a.cookie("", -time.Second))
		}
		back := x.Asked().ReturnURI()
		if proxy.HoldsToken(back) {
			back = "/"
		}
		origin := a.Origin
		if !x.HasTarget() { // its own would show that there is no target for this host
			origin = a.scheme + "://" + x.R.Host
		}
		x.W.Header().Set("Cache-Control", "no-store")
		http.Redirect(x.W, x.R, p.RequestURL+"&return_to="+url.QueryEscape(origin+back), http.StatusSeeOther)
	}
}
