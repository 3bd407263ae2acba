package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"unicode/utf8"

	"golang.org/x/term"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/grant"
)

// canPrompt reports whether a person is there to answer. Piped input is meant for the command that runs next.
func (r *Remote) canPrompt() bool {
	in, isFile := r.In.(*os.File)
	return isFile && term.IsTerminal(int(in.Fd()))
}

// prompt asks until check accepts the answer, so that a reason which is too short costs no touch.
func (r *Remote) prompt(ctx context.Context, question string, check func(string) (string, error)) (string, error) {
	for {
		fmt.Fprint(r.Err, question, " ")
		answer, err := r.awaitPaste(ctx, func(string) bool { return true })
		if err != nil {
			return "", errors.Join(errors.New("no answer was given, so nothing was requested"), ctx.Err())
		}
		if !utf8.ValidString(answer) {
			r.sayf("That is not valid UTF-8. Set your terminal to UTF-8.")
			continue
		}
		if _, err := check(answer); err != nil {
			r.sayf("The %v.", err)
			continue
		}
		return answer, nil
	}
}

// completeRequest asks for the incident and the reason, where they are missing.
func (r *Remote) completeRequest(ctx context.Context, request *client.Request) (err error) {
	if request.IncidentRef == "" {
		request.IncidentRef, err = r.prompt(ctx, "Incident (such as INC-7):", func(s string) (string, error) { return grant.Label("incident", s) })
	}
	if request.Reason == "" && err == nil {
		request.Reason, err = r.prompt(ctx, "What is broken, and what will you do?", grant.Justification)
	}
	return err
}
