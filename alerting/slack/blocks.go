package slack

import (
	"slices"
	"strings"
	"unicode/utf16"

	"github.com/rivo/uniseg"
	api "github.com/slack-go/slack"

	"github.com/breakglass/breakglass/alerting"
	"github.com/breakglass/breakglass/internal/base/text"
)

// Slack refuses a message that passes any of these, which would deny the grant.
const (
	maxHeader  = 150
	maxSection = 3000
	maxField   = 2000
	maxFields  = 10
	maxParts   = 40 // of 50 blocks
)

// blocks puts users' text in plain_text objects only, where no mention, link or markup is read.
// Our link comes before the quote, since Slack's client may still make a link of a URL in it.
func blocks(m alerting.Message, quote []string) []api.Block {
	out := []api.Block{api.NewHeaderBlock(plain(split(m.Headline, maxHeader)[0]))}
	if m.Thread != "" {
		out[0] = section(m.Headline)
	}
	if m.Standing != "" {
		out = append(out, standing(m.Standing))
	}
	for facts := range slices.Chunk(m.Facts, maxFields) {
		var fields []*api.TextBlockObject
		for _, f := range facts {
			fields = append(fields, plain(split(f.Label+": "+f.Value, maxField)[0]))
		}
		out = append(out, api.NewSectionBlock(nil, fields, nil))
	}
	if m.Link != "" {
		out = append(out, markup("*<"+m.Link+"|"+m.LinkLabel+">*"))
	}
	if m.Revokes != "" || m.RevokesAll != "" {
		out = append(out, buttons(m))
	}
	if len(quote) > 0 {
		out = append(out, api.NewDividerBlock(), markup("*"+m.QuoteLabel+"*"))
		out = append(append(out, sections(quote)...), api.NewDividerBlock())
	}
	out = append(out, api.NewContextBlock("", plain(m.Reference)))
	if m.Checkpoint != "" {
		out = append(out, api.NewContextBlock("", plain("Log checkpoint, for auditors:\n"+m.Checkpoint)))
	}
	return out
}

// The ids of the two blocks that a press of the button changes.
const buttonID, standingID = "breakglass-revoke", "breakglass-standing"

// revokeAllID is the action of the second button. The first has the id of its block.
const revokeAllID = "breakglass-revoke-all"

func buttons(m alerting.Message) api.Block {
	var elements []api.BlockElement
	if m.Revokes != "" {
		elements = append(elements, button(buttonID, m.Revokes, "Revoke", "Revoke this access?"))
	}
	if m.RevokesAll != "" {
		elements = append(elements, button(revokeAllID, m.RevokesAll, "Revoke all their grants", "Revoke every grant that this person holds?"))
	}
	return api.NewActionBlock(buttonID, elements...)
}

func button(action, session, label, question string) api.BlockElement {
	confirm := api.NewConfirmationBlockObject(plain(question),
		plain("The access ends at once, even in the middle of a rescue. Your Slack id is recorded."), plain("Revoke"), plain("Leave it"))
	return api.NewButtonBlockElement(action, session, plain(label)).WithStyle(api.StyleDanger).WithConfirm(confirm.WithStyle(api.StyleDanger))
}

func standing(words string) api.Block {
	return api.NewSectionBlock(plain(text.Line(words, 1000)), nil, nil, api.SectionBlockOptionBlockID(standingID))
}

func plain(s string) *api.TextBlockObject {
	return api.NewTextBlockObject(api.PlainTextType, s, false, false)
}

func section(s string) api.Block { return api.NewSectionBlock(plain(s), nil, nil) }

func sections(parts []string) (out []api.Block) {
	for _, part := range parts {
		out = append(out, section(part))
	}
	return out
}

// markup is for our own words only.
func markup(s string) api.Block {
	return api.NewSectionBlock(api.NewTextBlockObject(api.MarkdownType, s, false, true), nil, nil)
}

// split cuts s into parts of at most limit UTF-16 units, the strictest way to count.
// It cuts after a line where one is near, and else between characters.
func split(s string, limit int) (parts []string) {
	for s != "" {
		end, units := len(s), 0
		for i, r := range s {
			if units += utf16.RuneLen(r); units > limit {
				end = boundary(s, i)
				break
			}
		}
		parts, s = append(parts, s[:end]), s[end:]
	}
	return parts
}

func boundary(s string, most int) int {
	if line := strings.LastIndexByte(s[:most], '\n'); line > most*3/4 {
		return line + 1
	}
	end := 0
	for clusters := uniseg.NewGraphemes(s); clusters.Next(); {
		if _, to := clusters.Positions(); to <= most {
			end = to
		} else {
			break
		}
	}
	if end < most/2 { // one character that is longer than a part
		return most
	}
	return end
}
