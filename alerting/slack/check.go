package slack

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	api "github.com/slack-go/slack"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/alerting/internal/outbound"
)

var channelID = regexp.MustCompile(`^[A-Z][A-Z0-9]+$`)

func refusedForGood(format string, args ...any) error {
	return &alerting.Failure{Reason: fmt.Sprintf(format, args...), Permanent: true}
}

func (c *channel) Check(ctx context.Context) error {
	watched, reply := outbound.Watch(ctx)
	identity, err := c.client.AuthTestContext(watched)
	if err = classify(reply, err); err != nil {
		return err
	}
	if identity.UserID == "" {
		return errors.New("the answer did not identify a bot user")
	}
	id := c.id
	if !channelID.MatchString(id) {
		if id, err = c.find(ctx, strings.TrimPrefix(id, "#")); err != nil {
			return err
		}
	}
	watched, reply = outbound.Watch(ctx)
	info, err := c.client.GetConversationInfoContext(watched, &api.GetConversationInfoInput{ChannelID: id})
	switch err = classify(reply, err); {
	case err != nil:
		return fmt.Errorf("channel %s: %w", c.id, err)
	case info.IsArchived:
		return refusedForGood("channel %s is archived", c.id)
	case !info.IsMember:
		return refusedForGood("the bot is not in channel %s; invite it", c.id)
	case info.IsReadOnly:
		return refusedForGood("channel %s is read-only; let the bot post there", c.id)
	case restricted(info, identity.UserID):
		c.Advise("posting is restricted in channel " + c.id + ", and the bot is not on the list; send a test alert to check")
	case id != c.id:
		c.Advise("the channel is given by its name, so renaming it would stop the alerts; its id is " + id)
	default:
		c.Advise("")
	}
	return nil
}

// restricted is no proof that a post would fail: Slack does not say which kinds of member a bot counts among.
func restricted(info *api.Channel, bot string) bool {
	if info.Properties == nil {
		return false
	}
	to := info.Properties.PostingRestrictedTo
	return len(to.Type)+len(to.User) > 0 && !slices.Contains(to.User, bot)
}

// find looks among the bot's own channels, which are few.
func (c *channel) find(ctx context.Context, name string) (id string, err error) {
	query := &api.GetConversationsForUserParameters{Types: []string{"public_channel", "private_channel"}, Limit: 200}
	for {
		watched, reply := outbound.Watch(ctx)
		channels, next, err := c.client.GetConversationsForUserContext(watched, query)
		if err = classify(reply, err); err != nil {
			return "", fmt.Errorf("channel %s: %w", c.id, err)
		}
		if i := slices.IndexFunc(channels, func(ch api.Channel) bool { return strings.EqualFold(ch.Name, name) }); i >= 0 {
			return channels[i].ID, nil
		}
		if next == "" {
			return "", refusedForGood("the bot is in no channel called %s; invite it, or give the channel's id", c.id)
		}
		query.Cursor = next
	}
}
