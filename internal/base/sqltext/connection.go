package sqltext

import (
	"regexp"
	"strings"
)

const settingValue = `('(?:[^'\\]|\\.)*'|(?:[^\s'\\]|\\.)(?:[^\s\\]|\\.)*)`

var (
	// The last value may be missing, where more is added to the text.
	settings = regexp.MustCompile(`^\s*(?:\w+\s*=\s*` + settingValue + `\s*)+(?:\w+\s*=\s*)?$`)
	setting  = regexp.MustCompile(`(\w+)\s*=\s*` + settingValue)

	// As .NET and ODBC write them.
	pairs      = regexp.MustCompile(`^(?:[\w ]+=[^;=]*;)+(?:[\w ]+=[^;]*;?)?$`)
	amongPairs = regexp.MustCompile(`(?i)(?:^|;) *password *= *([^;]+)`)

	address     = regexp.MustCompile(`^\s*[a-zA-Z][\w+:]*://\S*\s*$`)
	inAnAddress = regexp.MustCompile(`://[^/:?]*:([^@]+(?:@[^@/?]*)*)@`)
	afterAPort  = regexp.MustCompile(`^\d+[/?#]`)
	inAQuery    = regexp.MustCompile(`(?i)[?&;]\w*password=([^&;\s]+)`)

	identifiedInAComment = regexp.MustCompile(`(?i)identified\s+(?:by|via|with)\s|set\s+password\s+for\s`)
	passwordInAComment   = regexp.MustCompile(`(?i)^passw(?:or)?d"?(?:[ \t]*[=:]+[ \t]*|[ \t]+(?:to[ \t]+)?(?:e|u&)?['"$])`)
)

// inConnectionString looks only at a text that is nothing else. Within any other, such as a function's body, the same patterns could hide code.
func inConnectionString(text string) (spans []Span) {
	const maxLength = 64 << 10
	switch {
	case len(text) > maxLength:
	case address.MatchString(text):
		rest := 0
		if m := inAnAddress.FindStringSubmatchIndex(text); m != nil && !afterAPort.MatchString(text[m[2]:]) {
			spans, rest = []Span{{m[2], m[3]}}, m[1]
		}
		for _, m := range inAQuery.FindAllStringSubmatchIndex(text[rest:], -1) {
			spans = append(spans, Span{rest + m[2], rest + m[3]})
		}
	case pairs.MatchString(text):
		for _, m := range amongPairs.FindAllStringSubmatchIndex(text, -1) {
			spans = append(spans, Span{m[2], m[3]})
		}
	case settings.MatchString(text):
		for _, m := range setting.FindAllStringSubmatchIndex(text, -1) {
			if strings.HasSuffix(strings.ToLower(text[m[2]:m[3]]), "password") {
				spans = append(spans, Span{m[4], m[5]})
			}
		}
	}
	return spans
}

// inComments finds what seems to be a password in comments, as when a statement was commented out.
// It takes the rest of the line, since none of that is code. But within a quoted text, which may not be SQL at all,
// it takes only one word.
func inComments(comments string, inQuotedText bool) (spans []Span) {
	if !mayHoldSecret(comments) {
		return nil
	}
	const longestLeadIn = 64
	ends := "\r\n"
	if inQuotedText {
		ends += " \t;"
	}
	for at, urlEnd := 0, 0; at < len(comments); at++ {
		var secret Span
		switch rest := comments[at:]; {
		case rest[0]|0x20 == 'p':
			if leadIn := passwordInAComment.FindString(rest[:min(len(rest), longestLeadIn)]); leadIn != "" {
				secret.From = at + len(leadIn)
				secret.To = endInComment(comments, secret.From, ends)
			}
		case at >= urlEnd && strings.HasPrefix(rest, "://"):
			urlEnd = endInComment(comments, at, " \t\r\n")
			if m := inAnAddress.FindStringSubmatchIndex(comments[at:urlEnd]); m != nil {
				secret = Span{at + m[2], at + m[3]}
			}
		}
		if secret.To > secret.From {
			spans, at = append(spans, secret), secret.To-1
		}
	}
	return spans
}

// endInComment also stops where a comment opens or closes, so that a reader still sees what is code.
func endInComment(comments string, at int, ends string) int {
	for ; at < len(comments); at++ {
		if rest := comments[at:]; strings.IndexByte(ends, rest[0]) >= 0 || strings.HasPrefix(rest, "*/") || strings.HasPrefix(rest, "/*") {
			break
		}
	}
	return at
}
