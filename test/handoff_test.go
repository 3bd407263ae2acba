package test

import (
	"fmt"
	"regexp"
	"testing"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/test/harness"
)

func TestAResultThatTheBrowserCannotHandOverIsPasted(t *testing.T) {
	w := startAlone(t, options{})
	b, term := enrolledBrowser(t, w), terminal{t: t, home: t.TempDir()}
	paste := func(args ...string) *waiting {
		c := &waiting{Cmd: harness.InTerminal(t, term.command(args...))}
		c.in, c.Stdout = must(c.StdinPipe())(t), &c.out
		check(t, c.Start())
		eventually(t, c.out.Has("paste it and press Enter"))
		link := regexp.MustCompile(`http://\S+`).FindString(c.out.String())
		b.Go("about:blank")
		b.Go(regexp.MustCompile(`port=\d+`).ReplaceAllString(link, fmt.Sprint("port=", harness.Port(t)))) // nothing listens there
		b.Click("main form > button")
		b.Sees("Paste this into your terminal", "send it to the command")
		fmt.Fprintf(c.in, "%.30s\n%[1]s\n", b.Text("#result-value"))
		return c
	}
	paste("login", "--server", w.Origin).result().Want(t, 0, "Paste it again", "Signed in")
	b.Inspect("handoff-result")

	// The command that runs next gets all that is typed from then on.
	run := paste("exec", "--incident", "INC-7", "--reason", ask.Reason, "--", "sh", "-c", `echo "type $((1+1)) words"; read -r line; echo "got [$line]"`)
	eventually(t, run.out.Has("type 2 words"))
	fmt.Fprintln(run.in, "first line")
	run.result().Want(t, 0, "got [first line]")
}

func TestAPasskeyThatTheBrowserRefusesIsExplained(t *testing.T) {
	w := startAlone(t, options{})
	b := enrolledBrowser(t, w)
	for said, want := range map[string]string{
		"WebAuthn is not supported on sites with TLS certificate errors.": "certificate it does not trust",
		"The document is not focused.":                                    "this page was not in front",
		"Something new.":                                                  "The browser said: Something new.",
	} {
		b.Go(w.Origin + "/request")
		fillRequest(b)
		b.Eval(fmt.Sprintf(`(navigator.credentials.get = () => Promise.reject(new DOMException(%q, "NotAllowedError")), "")`, said))
		b.Click("#request > button")
		b.Sees(want)
	}

	b.Go(w.Origin + "/request")
	fillRequest(b)
	b.Eval(`(document.hasFocus = () => false, "")`)
	b.Click("#request > button")
	b.Until(`document.title.startsWith("Click this page")`)
	equal(t, count[events.GrantRequested](w), 0)
	b.Eval(`(dispatchEvent(new Event("focus")), "")`)
	b.Until(`!document.querySelector("#token").hidden`)
}
