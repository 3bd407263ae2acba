package dev

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/breakglass/breakglass/client"
	"github.com/breakglass/breakglass/internal/cli"
	"github.com/breakglass/breakglass/internal/cli/share"
)

// join does what two runs of `breakglass connect` do, in a folder of its own.
func (d *drill) join(ctx context.Context) error {
	dir, err := os.MkdirTemp("/tmp", "breakglass-drill-") // a socket's path must be short
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	folder := share.Folder(dir)
	first, err := folder.Offer(share.Grant{Server: d.admin.Server, Token: d.access.Token}, false)
	if err != nil {
		return err
	}
	defer first.Leave()
	held, _, err := (&cli.Remote{Client: d.admin, Shared: folder}).HeldGrants(ctx)
	if len(held) != 1 {
		return errors.Join(fmt.Errorf("%d grants can be joined", len(held)), err)
	}
	second, err := folder.Join(held[0].Grant, false)
	if err != nil {
		return err
	}
	d.show("joined %v", held[0])
	others, _ := second.Leave()
	d.show("when it ends, %d command still holds the grant, so nothing is revoked", others)
	return nil
}

func (d *drill) extend(ctx context.Context) error {
	access, err := d.admin.Extend(ctx, d.access.SessionID, client.ExtensionRequest{Reason: "The flag is off, but the orders still need checking.", Minutes: 30})
	if err != nil {
		return err
	}
	alert, err := d.Slack.Await(ctx, access.SessionID, "asks to extend")
	d.show("%s", alert.Headline)
	d.show("the expiry moves from %s to %s", d.access.ExpiresAt.Format("15:04 UTC"), access.ExpiresAt.Format("15:04 UTC"))
	return err
}
