package console

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/refusal"
	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

// action serves one of the few calls that only the console's own scripts make.
func action[In, Out any](c *console, do func(*visit, In) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var (
			in  In
			out Out
		)
		err := web.SameOrigin(c.origins, r)
		if err == nil {
			err = web.Decode(w, r, &in)
		}
		if err == nil {
			out, err = do(c.visit(w, r), in)
		}
		if err != nil {
			web.Fail(w, r, c.Logger, err)
			return
		}
		web.JSON(w, http.StatusOK, out)
	}
}

type draft struct {
	Reason string `json:"reason"`
}

type tally struct {
	Characters int    `json:"characters"`
	Problem    string `json:"problem"`
}

// count lets the form ask the rules themselves, so that its counter cannot disagree with them.
func count(_ *visit, in draft) (t tally, _ error) {
	if _, err := grant.Justification(in.Reason); err != nil {
		t.Problem = err.Error()
	}
	t.Characters = grant.ReasonLength(in.Reason)
	return t, nil
}

type gateCookie struct {
	Token    string `json:"token"`
	ReturnTo string `json:"return_to"`
}

type destination struct {
	URL string `json:"url"`
}

func (c *console) setGateCookie(v *visit, in gateCookie) (to destination, err error) {
	if c.CookieDomain == "" {
		return to, refusal.New(refusal.NotFound, "gate.cookie_domain is not set")
	}
	if to.URL = c.returnAddress(in.ReturnTo); to.URL == "" && in.ReturnTo != "" {
		return to, refusal.Field("return_to", "must be an address under %s", c.CookieDomain)
	}
	id, ok := grant.TokenSession(in.Token)
	if !ok {
		return to, refusal.Field("token", "is not a token")
	}
	if v.Me, err = v.api.Me(v.r.Context()); err != nil {
		return to, err
	}
	s, err := v.api.Session(v.r.Context(), id)
	if err != nil {
		return to, err
	}
	if s.Grantee != v.Me.User || s.Status != string(grant.Active) {
		return to, refusal.New(refusal.Forbidden, "only the grantee of an active grant can put its token in the browser")
	}
	// The console may not be open when the grant is extended, so the cookie must allow for extensions now.
	lastsUntil := *s.ExpiresAt
	if offer := v.extensionOffer(id); offer != nil && offer.LatestExpiry != nil {
		lastsUntil = *offer.LatestExpiry
	}
	http.SetCookie(v.w, c.gateCookie(in.Token, time.Until(lastsUntil)+time.Second))
	return to, nil
}

func (c *console) gateCookie(token string, life time.Duration) *http.Cookie {
	return &http.Cookie{
		Name: client.TokenCookie, Value: token, Domain: c.CookieDomain, Path: "/", MaxAge: int(life / time.Second),
		HttpOnly: true, Secure: strings.HasPrefix(c.Origin, "https:"), SameSite: http.SameSiteLaxMode,
	}
}

// dropDeadCookie takes an ended grant's token out of the browser, where it would get even reads refused.
func (c *console) dropDeadCookie(v *visit, s client.Session) {
	if cookie, err := v.r.Cookie(client.TokenCookie); err == nil && s.Status != string(grant.Active) {
		if id, _ := grant.TokenSession(cookie.Value); id == s.SessionID {
			http.SetCookie(v.w, c.gateCookie("", -time.Second))
		}
	}
}

// returnAddress returns address if it lies under the cookie's domain, and otherwise "".
func (c *console) returnAddress(address string) string {
	u, err := url.Parse(address)
	if err != nil || c.CookieDomain == "" || u.User != nil || u.Scheme != "https" && u.Scheme != "http" {
		return ""
	}
	if !web.Under(u.Hostname(), c.CookieDomain) {
		return ""
	}
	return u.String()
}
