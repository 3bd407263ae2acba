// Package postmark mails alerts through Postmark, as plain text.
package postmark

import (
	"context"
	"errors"
	"fmt"
	"net/mail"
	"slices"
	"strings"
	"sync/atomic"

	api "github.com/mrz1836/postmark"
	"golang.org/x/sync/errgroup"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/alerting/internal/outbound"
	"github.com/breakglass/breakglass/internal/base/setting"
)

// Config is [alerts.postmark].
type Config struct {
	Token  string      `toml:"token,required"`
	From   string      `toml:"from,required"`
	To     []string    `toml:"to,required"`
	APIURL setting.URL `toml:"api_url" default:"https://api.postmarkapp.com"`
}

// Validate refuses settings under which Postmark would accept a mail that nobody gets.
func (c *Config) Validate() error {
	var ps setting.Problems
	if strings.EqualFold(c.Token, "POSTMARK_API_TEST") {
		ps.Add("token", "is Postmark's test token, which accepts mail and delivers none")
	}
	if _, err := mail.ParseAddress(c.From); err != nil {
		ps.Add("from", "must be a mail address, not %q", c.From)
	}
	CheckRecipients(&ps, "to", c.To)
	return ps.Err()
}

// CheckRecipients notes what is wrong with the addresses under a key. An item may be several with commas between, as from one variable.
func CheckRecipients(ps *setting.Problems, key string, items []string) {
	count := 0
	for i, item := range items {
		addresses, err := mail.ParseAddressList(item)
		if count += len(addresses); err != nil || len(addresses) == 0 {
			ps.Add(fmt.Sprintf("%s[%d]", key, i), "must be a mail address, or several with commas between, not %q", item)
		}
	}
	if count > 50 {
		ps.Add(key, "lists %d addresses; Postmark takes 50", count)
	}
}

// Name implements [alerting.Provider].
func (*Config) Name() string { return "postmark" }

// Open implements [alerting.Provider].
func (c *Config) Open() alerting.Channel {
	client := &api.Client{HTTPClient: outbound.NewClient(), ServerToken: c.Token, BaseURL: c.APIURL.Base()}
	ch := &channel{client: client, from: c.From}
	for _, item := range c.To {
		ch.to = append(ch.to, strings.Trim(item, ", "))
		addresses, _ := mail.ParseAddressList(item) // checked on loading
		for _, to := range addresses {
			ch.addresses = append(ch.addresses, strings.ToLower(to.Address))
		}
	}
	return ch
}

type channel struct {
	outbound.Advisor
	client *api.Client
	from   string
	// addresses are those of to, bare and in lower case.
	to, addresses []string
	// sandbox and live are what the last check found, if any. A sandbox gives ids for mail that it never sends.
	sandbox, live atomic.Bool
}

var errSandbox = &alerting.Failure{Reason: "the server is a sandbox, which delivers nothing; use a live server's token", Permanent: true}

func (*channel) Threads() bool { return false }

func (c *channel) Send(ctx context.Context, m alerting.Message) (alerting.Receipt, error) {
	if c.sandbox.Load() {
		return alerting.Receipt{}, errSandbox
	}
	ctx, reply := outbound.Watch(ctx)
	res, err := c.client.SendEmail(ctx, api.Email{
		From: c.from, To: strings.Join(c.to, ", "), Subject: m.Headline, TextBody: body(m), Tag: "breakglass",
		// Tracking would send the link to the session through Postmark's own host.
		TrackLinks: "None", Headers: []api.Header{{Name: "Auto-Submitted", Value: "auto-generated"}},
	})
	if res.ErrorCode != 0 {
		return alerting.Receipt{}, &alerting.Failure{
			Reason: fmt.Sprintf("error %d: %s", res.ErrorCode, res.Message), Permanent: slices.Contains(permanent, res.ErrorCode),
		}
	}
	skipped := c.inactiveIn(res.Message)
	switch err = classify(reply, err); {
	case err != nil:
		return alerting.Receipt{}, err
	case res.MessageID == "":
		return alerting.Receipt{}, errors.New("the answer had no message id")
	case len(skipped) == len(c.addresses):
		return alerting.Receipt{}, &alerting.Failure{Reason: "no recipient is active: " + res.Message, Permanent: true}
	}
	return alerting.Receipt{MessageID: res.MessageID, Detail: res.Message, Caveat: inactive(skipped)}, nil
}

// permanent lists the error codes for a bad token, message, sender, recipient or account.
var permanent = []int64{10, 300, 400, 401, 405, 406, 412, 413}

// inactiveIn reads the one place where the answer to a mail says that Postmark will skip recipients.
func (c *channel) inactiveIn(message string) []string {
	message = strings.ToLower(message)
	named := strings.FieldsFunc(message, func(r rune) bool { return strings.ContainsRune(" ,;:<>\n", r) })
	return slices.DeleteFunc(slices.Clone(c.addresses), func(to string) bool {
		return !strings.Contains(message, "inactive") || (!slices.Contains(named, to) && !slices.Contains(named, to+"."))
	})
}

func inactive(addresses []string) string {
	if len(addresses) == 0 {
		return ""
	}
	return "Postmark has suppressed " + strings.Join(addresses, ", ") + ", and sends nothing there until that is lifted in its console"
}

// Account implements [alerting.LiveChecker].
func (c *channel) Account() string { return c.client.BaseURL + " " + c.client.ServerToken }

// CheckLive implements [alerting.LiveChecker].
func (c *channel) CheckLive(ctx context.Context) error {
	if c.live.Load() {
		return nil
	}
	return c.checkServer(ctx)
}

func (c *channel) checkServer(ctx context.Context) error {
	ctx, reply := outbound.Watch(ctx)
	server, err := c.client.GetCurrentServer(ctx)
	if err = classify(reply, err); err != nil {
		return err
	}
	if server.ID == 0 {
		return errors.New("the answer did not identify a Postmark server")
	}
	sandbox, live := strings.EqualFold(server.DeliveryType, "Sandbox"), strings.EqualFold(server.DeliveryType, "Live")
	c.sandbox.Store(sandbox)
	c.live.Store(live)
	switch {
	case sandbox:
		return errSandbox
	case !live:
		return errors.New("the answer did not say that the server is live")
	}
	return nil
}

func (c *channel) Check(ctx context.Context) error {
	if err := c.checkServer(ctx); err != nil {
		return err
	}
	suppressed, err := c.suppressed(ctx)
	switch {
	case len(suppressed) == len(c.addresses):
		return &alerting.Failure{Reason: "no recipient is active: " + inactive(suppressed), Permanent: true}
	case err != nil:
		c.Advise("could not check whether its recipients are suppressed: " + err.Error())
	default:
		c.Advise(inactive(suppressed))
	}
	return nil
}

// suppressed asks about each address apart, since the whole list of a server that is shared can be long.
func (c *channel) suppressed(ctx context.Context) ([]string, error) {
	var asking errgroup.Group
	asking.SetLimit(5)
	found := make([]string, len(c.addresses))
	for i, address := range c.addresses {
		asking.Go(func() error {
			ctx, reply := outbound.Watch(ctx)
			entries, err := c.client.GetSuppressions(ctx, "outbound", map[string]any{"EmailAddress": address}) // the library's own type
			if slices.ContainsFunc(entries, func(e api.Suppression) bool { return strings.EqualFold(e.EmailAddress, address) }) {
				found[i] = address
			}
			return classify(reply, err)
		})
	}
	err := asking.Wait()
	return slices.DeleteFunc(found, func(address string) bool { return address == "" }), err
}

func classify(reply *outbound.Reply, err error) error {
	var said string
	if refused, ok := errors.AsType[api.APIError](err); ok && refused.ErrorCode != 0 {
		said = fmt.Sprintf("error %d: %s", refused.ErrorCode, refused.Message)
	}
	if failure := reply.Failure(err, said); failure != nil {
		return failure
	}
	if err != nil {
		return fmt.Errorf("the answer could not be read: %w", err)
	}
	return nil
}

// body puts our facts and link first, so that nothing in the quote can pass for them.
func body(m alerting.Message) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s\n\n", m.Headline)
	for _, f := range m.Facts {
		fmt.Fprintf(&b, "%-11s %s\n", f.Label+":", f.Value)
	}
	if m.Link != "" {
		fmt.Fprintf(&b, "\n%s:\n%s\n", m.LinkLabel, m.Link)
	}
	if m.Quote != "" {
		fmt.Fprintf(&b, "\n----- %s -----\n%s\n----- end -----\n", m.QuoteLabel, m.Quote)
	}
	fmt.Fprintf(&b, "\n%s\n", m.Reference)
	if m.Checkpoint != "" {
		fmt.Fprintf(&b, "\nLog checkpoint, for auditors:\n%s", m.Checkpoint)
	}
	return b.String()
}
