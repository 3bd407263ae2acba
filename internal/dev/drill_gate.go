package dev

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/base/wait"
	"github.com/breakglass/breakglass/internal/view"
)

// write tries to change the application, with the drill's token if it has one, and expects this status.
func (d *drill) write(want int) func(context.Context) error {
	return func(ctx context.Context) error {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, d.appURL+"/flags/new-checkout", nil)
		if err != nil {
			return err
		}
		req.Header.Set(client.TokenHeader, d.access.Token)
		res, err := http.DefaultClient.Do(req)
		if err != nil {
			return err
		}
		defer res.Body.Close()
		body, err := io.ReadAll(res.Body)
		if res.StatusCode != want || err != nil {
			return errors.Join(fmt.Errorf("expected %d, got %s: %s", want, res.Status, body), err)
		}
		said := strings.TrimSpace(string(body))
		if p := new(client.Problem); json.Unmarshal(body, p) == nil {
			said = p.Code + ": " + p.Detail
		}
		d.show("POST %s → %d %s", req.URL.Path, res.StatusCode, said)
		return nil
	}
}

func (d *drill) uses(ctx context.Context) error {
	if d.PostgresURL == "" {
		d.show("left out: they are in the log, but listing them requires Postgres")
		return nil
	}
	for {
		list, err := d.reviewer.Uses(ctx, d.access.SessionID, 0, "")
		awaitsResult := func(u client.Use) bool { return u.Outcome == "allowed" && u.Result == "" }
		if len(list.Uses) == 5+d.shellUses && !slices.ContainsFunc(list.Uses, awaitsResult) {
			for _, u := range list.Uses {
				d.show("%s  %s: %s", u.At.Format("15:04:05.000 UTC"), view.Action(u), cmp.Or(u.Result, u.Outcome))
			}
			return nil
		}
		if !wait.For(ctx, 20*time.Millisecond) {
			return errors.Join(errors.New("the uses did not reach Postgres"), err)
		}
	}
}
