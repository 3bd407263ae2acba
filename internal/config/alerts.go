package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/alerting/pagerduty"
	"github.com/breakglass/breakglass/alerting/postmark"
	"github.com/breakglass/breakglass/alerting/slack"
	"github.com/breakglass/breakglass/alerting/webhook"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/grant"
)

// Alerts is [alerts]. Each field that is an [alerting.Provider] is a channel.
type Alerts struct {
	Timeout       setting.Duration     `toml:"timeout" default:"30s"`
	CheckInterval setting.Duration     `toml:"check_interval" default:"1m"`
	Require       setting.WordOrNumber `toml:"require" default:"all"`
	Slack         slack.Config         `toml:"slack"`
	Postmark      postmark.Config      `toml:"postmark"`
	PagerDuty     *pagerduty.Config    `toml:"pagerduty"`
	Webhook       *webhook.Config      `toml:"webhook"`
	Routes        []Route              `toml:"routes"`
	Given         setting.Given
	RequireGiven  setting.Given `of:"require"`
}

// Validate is called by the decoder.
func (a *Alerts) Validate() error {
	var ps setting.Problems
	if timeout := time.Duration(a.Timeout); timeout < time.Second || timeout > grant.MaxAlertWait {
		ps.Add("timeout", "must be from 1s to %v", grant.MaxAlertWait)
	}
	switch q := a.Quorum(); {
	case q.Required < 1:
		ps.Add("require", `must be "all", "any" or a number of channels; a grant always requires an alert`)
	case q.Required > len(q.Channels):
		ps.Add("require", "is %d, and only %d channels count: %s", q.Required, len(q.Channels), strings.Join(q.Channels, ", "))
	case len(q.Channels) > 2 && !bool(a.RequireGiven):
		ps.Add("require", `must be set explicitly, because %s all count. With 2, access still works when any one is down; with "all", an outage of any one denies access`, strings.Join(q.Channels, ", "))
	}
	return ps.Err()
}

// Channels returns the settings of each channel, and of each route's.
func (a *Alerts) Channels() []alerting.Provider {
	channels := sections[alerting.Provider](a)
	var copies []*copied
	add := func(r Route, name string, p alerting.Provider) {
		i := slices.IndexFunc(copies, func(c *copied) bool { return c.name == name })
		if i < 0 {
			i, copies = len(copies), append(copies, &copied{Provider: p, name: name})
			channels = append(channels, copies[i])
		}
		copies[i].scopes = append(copies[i].scopes, r.Scopes.Strings()...)
	}
	for _, r := range a.Routes {
		if r.SlackChannel != "" {
			add(r, "slack:"+r.SlackChannel, a.Redirect("slack", []string{r.SlackChannel}))
		}
		if len(r.MailTo) > 0 {
			add(r, "postmark:"+strings.Join(r.MailTo, ","), a.Redirect("postmark", r.MailTo))
		}
	}
	return channels
}

// Redirect returns the settings of "slack" with one other channel, or of "postmark" with other addresses.
func (a *Alerts) Redirect(channel string, to []string) alerting.Provider {
	if channel == a.Slack.Name() {
		return &slack.Config{Token: a.Slack.Token, APIURL: a.Slack.APIURL, Channel: to[0]}
	}
	mail := a.Postmark
	mail.To = to
	return &mail
}

// Quorum returns the receipts that a grant takes. It reads none of the channels' secrets.
func (a *Alerts) Quorum() (q grant.Quorum) {
	for _, channel := range a.Channels() {
		if !alerting.ProfileOf(channel).Copy {
			q.Channels = append(q.Channels, channel.Name())
		}
	}
	switch a.Require {
	case "all":
		q.Required = len(q.Channels)
	case "any":
		q.Required = 1
	default:
		q.Required, _ = strconv.Atoi(string(a.Require)) // anything else is refused on loading
	}
	return q
}

// Route is one [[alerts.routes]].
type Route struct {
	Scopes       setting.Names `toml:"scopes,required"`
	SlackChannel string        `toml:"slack_channel"`
	MailTo       []string      `toml:"mail_to"`
}

// Validate is called by the decoder.
func (r *Route) Validate() error {
	var ps setting.Problems
	if r.SlackChannel == "" && len(r.MailTo) == 0 {
		ps.Add("slack_channel", "or mail_to is required")
	}
	postmark.CheckRecipients(&ps, "mail_to", r.MailTo)
	return ps.Err()
}

// checkRoutes passes over an alerter's own file, which may have no policy.
func (c *Config) checkRoutes(ps *setting.Problems) {
	scopes := grant.ScopeNames(c.Rules().Scopes)
	for i, r := range c.Alerts.Routes {
		for _, name := range r.Scopes.Strings() {
			if len(c.Policy.Eligible) > 0 && !slices.Contains(scopes, name) {
				ps.Add(fmt.Sprintf("alerts.routes[%d].scopes", i), "names %q, which is not a scope in the policy; those are %s", name, strings.Join(scopes, ", "))
			}
		}
	}
}

// copied is a route's way to a team, by one of ops' own providers.
type copied struct {
	alerting.Provider
	name   string
	scopes []string
}

func (c *copied) Name() string { return c.name }

func (c *copied) Profile() alerting.Profile { return alerting.Profile{Copy: true, Scopes: c.scopes} }
