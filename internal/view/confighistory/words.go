package confighistory

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/grant"
)

// The keys that have words of their own.
const (
	MailKey  = "alerts.postmark.to"
	SlackKey = "alerts.slack.channel"
	// OfferedKey lists the targets that the api offers.
	OfferedKey = "targets"
)

// itemKinds has, for each list of sections, what an item is called and the field that names it.
var itemKinds = map[string]struct{ noun, nameField string }{
	"targets": {"target", "name"}, "jumps": {"jump host", "name"}, "policy.scopes": {"scope", "name"}, "policy.people": {"person", "name"},
	"auth.emergency.accounts": {"emergency account", "id"}, "alerts.routes": {"route for the scope", "scopes"},
}

// Words returns a sentence for each change, and one for each item that is new or gone. They hold the operator's text.
func Words(role events.Role, changes []events.ConfigChange) (sentences []string) {
	var (
		incomparable, aboutItems []string
		items                    []grant.Item
		byItem                   = map[grant.Item][]events.ConfigChange{}
	)
	for _, c := range changes {
		switch item, _ := grant.ItemOf(c.Key); {
		case grant.IsIncomparable(c):
			incomparable = append(incomparable, c.Key)
		case item == grant.Item{}:
			sentences = append(sentences, sentence(c))
		default:
			if byItem[item] == nil {
				items = append(items, item)
			}
			byItem[item] = append(byItem[item], c)
		}
	}
	if incomparable != nil {
		sentences = append(sentences, fmt.Sprintf("The %s has a new key, so these secrets could not be compared with the earlier ones: %s.", role, quoted(incomparable)))
	}
	// There may be thousands of people, and they must not push a scope out of a message.
	isPerson := func(i grant.Item) int { return map[bool]int{true: 1}[i.List == "policy.people"] }
	slices.SortStableFunc(items, func(a, b grant.Item) int { return cmp.Compare(isPerson(a), isPerson(b)) })
	for _, item := range items {
		aboutItems = append(aboutItems, itemSentences(item, byItem[item])...)
	}
	return append(sentences, aboutItems...)
}

func itemSentences(item grant.Item, changes []events.ConfigChange) (sentences []string) {
	kind := itemKinds[item.List]
	named := slices.IndexFunc(changes, func(c events.ConfigChange) bool { return c.Key == item.Key(kind.nameField) })
	if named < 0 {
		for _, c := range changes {
			sentences = append(sentences, sentence(c))
		}
		return sentences
	}
	if len(changes[named].Added) == 0 {
		return []string{fmt.Sprintf("The %s `%s` was removed.", kind.noun, item.Name)}
	}
	var fields []string
	for i, c := range changes {
		if _, field := grant.ItemOf(c.Key); i != named {
			fields = append(fields, field+" = "+Line{Values: c.Added}.Text())
		}
	}
	return []string{strings.TrimSuffix(fmt.Sprintf("There is a new %s `%s`: %s", kind.noun, item.Name, strings.Join(fields, "; ")), ": ") + "."}
}

func sentence(c events.ConfigChange) string {
	key, added, removed := "`"+strings.TrimPrefix(c.Key, "policy.")+"`", quoted(c.Added), quoted(c.Removed)
	_, _, isSecret := grant.ParseDigest(cmp.Or(slices.Concat(c.Added, c.Removed)...))
	// choose picks the words for a change that both adds and removes, that only adds, or that only removes.
	choose := func(both, onlyAdds, onlyRemoves string) string {
		switch {
		case len(c.Removed) == 0:
			return onlyAdds + "."
		case len(c.Added) == 0:
			return onlyRemoves + "."
		}
		return both + "."
	}
	switch {
	case c.Key == MailKey:
		added, removed = strings.Join(c.Added, ", "), strings.Join(c.Removed, ", ")
		return choose("Mail now goes to "+added+", and no longer to "+removed, "Mail now also goes to "+added, "Mail no longer goes to "+removed)
	case c.Key == SlackKey && len(c.Added) > 0 && len(c.Removed) > 0:
		return "Slack alerts now go to " + c.Added[0] + ", and no longer to " + c.Removed[0] + "."
	case c.List:
		return key + choose(" gained "+added+", and lost "+removed, " gained "+added, " lost "+removed)
	case isSecret:
		return "The secret " + key + choose(" was replaced", " is now set", " is no longer set")
	}
	return key + choose(" changed from "+removed+" to "+added, " is now "+added, " is no longer "+removed)
}

func quoted(values []string) string { return "`" + strings.Join(values, "`, `") + "`" }
