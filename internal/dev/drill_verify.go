package dev

import (
	"bytes"
	"context"
	"errors"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/forensics/audit"
	"github.com/breakglass/breakglass/internal/forensics/export"
	"github.com/breakglass/breakglass/internal/host"
	"github.com/breakglass/breakglass/internal/store/checkpoint"
)

func (d *drill) verify(ctx context.Context) error {
	mail, err := d.Postmark.Await(ctx, d.access.SessionID, "closing summary")
	if err != nil {
		return err
	}
	h, err := host.Open(ctx, d.config)
	if err != nil {
		return err
	}
	defer h.Close()
	projector, err := h.Signer(events.Projector)
	if err != nil {
		return err
	}
	var exported bytes.Buffer
	if _, _, err := export.Write(&exported, h.Scan(ctx), projector); err != nil {
		return err
	}
	witness, err := checkpoint.Read(strings.NewReader(mail.Text), h.Keys)
	if err != nil {
		return err
	}
	check := func(content string) (*audit.Audit, error) {
		a := audit.New(h.Keys)
		err := a.ReadExport(export.Read(strings.NewReader(content), h.Keys))
		a.Conclude(witness)
		return a, errors.Join(err, a.Err())
	}
	a, err := check(exported.String())
	if err != nil {
		return err
	}
	d.show("Verified: %s", a.Summary())
	d.show("and its first %d messages are those that the checkpoint in ops' mailbox signed.", a.Witnessed)
	if _, err = check(strings.Replace(exported.String(), "INC-1042", "INC-1041", 1)); err == nil {
		return errors.New("an edited export passed")
	}
	d.show("With one character changed: %v", err)
	return nil
}
