package harness

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/cdproto/webauthn"
	"github.com/chromedp/chromedp"
)

// A Browser is headless Chromium with a passkey built in. It can reach this machine only.
type Browser struct {
	t       testing.TB
	ctx     context.Context
	passkey webauthn.AuthenticatorID
}

// NewBrowser starts one, until the test ends.
func NewBrowser(t testing.TB) *Browser {
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE *.localhost, EXCLUDE 127.0.0.1"),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true), chromedp.Flag("no-proxy-server", true), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(Patience))
	if os.Geteuid() == 0 {
		options = append(options, chromedp.NoSandbox)
	}
	limited, stop := context.WithTimeout(context.Background(), 6*Patience)
	allocator, release := chromedp.NewExecAllocator(limited, options...)
	ctx, closeTab := chromedp.NewContext(allocator)
	t.Cleanup(func() { closeTab(); release(); stop() })
	b := &Browser{t: t, ctx: ctx}
	b.do(chromedp.EmulateViewport(1100, 760))
	Must(chromedp.Call(ctx, webauthn.Enable, webauthn.EnableParams{}))(t)
	b.passkey = Must(chromedp.Call(ctx, webauthn.AddVirtualAuthenticator, webauthn.AddVirtualAuthenticatorParams{
		Options: &webauthn.VirtualAuthenticatorOptions{
			Protocol: webauthn.AuthenticatorProtocolCtap2, Transport: webauthn.AuthenticatorTransportInternal,
			HasResidentKey: true, HasUserVerification: true, IsUserVerified: true, AutomaticPresenceSimulation: true,
		},
	}))(t).AuthenticatorID
	return b
}

func (b *Browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	Check(b.t, chromedp.Do(b.ctx, steps...))
}

// As makes the browser send what a sign-in proxy would add.
func (b *Browser) As(user, groups string) *Browser {
	Must(chromedp.Call(b.ctx, network.SetExtraHTTPHeaders, network.SetExtraHTTPHeadersParams{
		Headers: network.Headers{"X-Forwarded-User": user, "X-Forwarded-Groups": groups},
	}))(b.t)
	return b
}

// Cancels makes each passkey prompt fail as one does that the person dismisses.
func (b *Browser) Cancels(cancels bool) {
	Must(chromedp.Call(b.ctx, webauthn.SetUserVerified, webauthn.SetUserVerifiedParams{AuthenticatorID: b.passkey, IsUserVerified: !cancels}))(b.t)
}

// Go opens a page.
func (b *Browser) Go(url string) { b.t.Helper(); b.do(chromedp.Navigate(url)) }

// Reload reloads the page.
func (b *Browser) Reload() { b.t.Helper(); b.do(chromedp.Reload()) }

// Keys types into whatever has the focus. A tab moves it, and "\r" is Enter.
func (b *Browser) Keys(keys string) { b.t.Helper(); b.do(chromedp.KeyEvent(keys)) }

// Eval returns the value of a script as text.
func (b *Browser) Eval(script string) string {
	b.t.Helper()
	return Must(b.eval(script))(b.t)
}

func (b *Browser) eval(script string) (string, error) {
	return chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+script+")"))
}

// Until waits, across page loads too, until a script gives true.
func (b *Browser) Until(script string) {
	b.t.Helper()
	Eventually(b.t, func() error {
		if got, err := b.eval(`document.readyState === "complete" && ` + script); err != nil || got != "true" {
			page, _ := b.eval(`location.href + "\n" + document.body.innerText`)
			return errors.Join(err, fmt.Errorf("%s does not hold at %s", script, page))
		}
		return nil
	})
}

// Sees waits until the page shows all the words.
func (b *Browser) Sees(words ...string) {
	b.t.Helper()
	for _, word := range words {
		b.Until(fmt.Sprintf("document.body.innerText.includes(%s)", quote(word)))
	}
}

func quote(s string) string {
	quoted, _ := json.Marshal(s) // a string always encodes
	return string(quoted)
}

// Text returns what an element holds, once it holds something.
func (b *Browser) Text(selector string) string {
	b.t.Helper()
	element := "document.querySelector(" + quote(selector) + ")"
	b.Until("!!(" + element + "?.value || " + element + "?.textContent)")
	return b.Eval(element + ".value || " + element + ".textContent")
}

// Paste puts text into a field in one go.
func (b *Browser) Paste(selector, text string) {
	b.t.Helper()
	b.Until("!!document.querySelector(" + quote(selector) + ")")
	b.Eval(fmt.Sprintf(`(f => { f.value = %s; f.dispatchEvent(new Event("input")) })(document.querySelector(%s))`, quote(text), quote(selector)))
}

// Click clicks an element with the mouse, once it can be clicked.
func (b *Browser) Click(selector string) {
	b.t.Helper()
	b.Until(fmt.Sprintf("(e => !!e && e.checkVisibility() && !e.disabled)(document.querySelector(%s))", quote(selector)))
	b.do(chromedp.Click(selector))
}

// Inspect fails the test if the page overflows a phone or a desktop, or has a control with no label.
// If SCREENSHOTS names a folder, it also saves pictures there.
func (b *Browser) Inspect(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		name, scheme  string
		width, height int64
	}{{"phone", "dark", 375, 700}, {"desktop", "light", 1100, 760}} {
		b.do(chromedp.EmulateViewport(screen.width, screen.height))
		b.Until(`[document.documentElement, ...document.querySelectorAll("nav")].every(e => e.scrollWidth <= e.clientWidth)`)
		if dir := os.Getenv("SCREENSHOTS"); dir != "" {
			Must(chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}},
			}))(b.t)
			picture := Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))(b.t)
			Check(b.t, os.WriteFile(filepath.Join(dir, name+"-"+screen.name+".png"), picture, 0o600))
		}
	}
	if bare := b.Eval(`[...document.querySelectorAll("input:not([type=hidden]), select, textarea")].filter(f => !f.labels.length && !f.ariaLabel).map(f => f.name)`); strings.TrimSpace(bare) != "" {
		b.t.Errorf("%s: no label on %s", name, bare)
	}
}
