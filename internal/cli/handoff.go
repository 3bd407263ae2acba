package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"time"

	"github.com/breakglass/breakglass/internal/base/web"
	"github.com/breakglass/breakglass/internal/grant"
)

// handOff has the person open link, whose fragment it extends, and returns what the page gives back.
// A paste that is not whole is asked for again.
func (r *Remote) handOff(ctx context.Context, link, purpose string, whole func(string) bool) (string, error) {
	// The link comes from the server, and is given to a program.
	if !strings.HasPrefix(link, "https://") && !strings.HasPrefix(link, "http://") {
		return "", errors.New("the server did not send a page to open")
	}
	ctx, cancel := context.WithTimeoutCause(ctx, grant.StepUpLifetime, errNoTouch)
	defer cancel()
	if r.NoBrowser {
		r.sayf("To %s, open this link in any browser:\n\n%s\n\nThen paste the result here and press Enter:", purpose, link)
		return r.awaitPaste(ctx, whole)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", fmt.Errorf("%w; try --no-browser", err)
	}
	state, results, failures := rand.Text(), make(chan string, 1), make(chan error, 1)
	server := &http.Server{Handler: receive(state, results), ReadHeaderTimeout: 10 * time.Second}
	go func() { failures <- server.Serve(listener) }()
	defer server.Close()
	link += fmt.Sprintf("&port=%d&state=%s", listener.Addr().(*net.TCPAddr).Port, state)
	r.sayf("To %s, continue in your browser. If none opens, use this link:\n\n%s\n", purpose, link)
	pasted, stop := r.listenForPaste(whole)
	defer stop()
	openBrowser(link)
	select {
	case result := <-results:
		return result, nil
	case result := <-pasted:
		return result, nil
	case err := <-failures:
		return "", err
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}

var errNoTouch = errors.New("nothing came back from the browser within 5 minutes")

func receive(state string, results chan<- string) http.HandlerFunc {
	const page = `<!doctype html><meta charset="utf-8"><meta name="color-scheme" content="light dark"><title>breakglass</title>` +
		`<p style="font: 1.2rem system-ui; margin: 4rem auto; text-align: center">Done. Go back to your terminal.`
	return func(w http.ResponseWriter, r *http.Request) {
		if !web.SameSecret(r.URL.Query().Get("state"), state) {
			http.Error(w, "This is not the link that the running command printed.", http.StatusForbidden)
			return
		}
		// The whole page goes out before the result is passed on, since the listener then closes.
		w.Header().Set("Content-Length", fmt.Sprint(len(page)))
		_, _ = io.WriteString(w, page)
		_ = http.NewResponseController(w).Flush()
		select {
		case results <- r.URL.Query().Get("result"):
		default:
		}
	}
}

// openBrowser is only a convenience: the link has been printed.
func openBrowser(link string) {
	opener := map[bool]string{true: "open", false: "xdg-open"}[runtime.GOOS == "darwin"]
	if cmd := exec.Command(cmp.Or(os.Getenv("BROWSER"), opener), link); cmd.Start() == nil {
		go func() { _ = cmd.Wait() }()
	}
}
