package config

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/mail"
	"net/url"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/breakglass/breakglass/events"
	"github.com/breakglass/breakglass/internal/base/setting"
	"github.com/breakglass/breakglass/internal/grant"
	"github.com/breakglass/breakglass/internal/view/confighistory"
)

// CopyName tells this process from another copy of its roles.
func (c *Config) CopyName() string {
	host, _ := os.Hostname() // the address alone will do
	return strings.ToValidUTF8(host+" at "+c.Server.Listen, "?")
}

var listItem = regexp.MustCompile(`^(.*)\[\d+\]\.(.*)$`)

// Recorded returns the part of c that a role puts on record. It is the same however the file is ordered or formatted.
func (c *Config) Recorded(role events.Role, signer *events.Signer) grant.Settings {
	r := recorder{grant.Settings{}, signer.Secret("config")}
	// An item of a list is known by its first key. That may have several values, as a route's scopes do.
	namesOfItems, served := map[string][]string{}, c.servedItems()
	for leaf := range setting.Leaves(c) {
		parts := listItem.FindStringSubmatch(leaf.Key)
		if parts == nil {
			r.add(leaf.Key, treatments[role][leaf.Key], leaf)
			continue
		}
		list, field, place := parts[1], parts[2], strings.TrimSuffix(leaf.Key, parts[2])
		isName := namesOfItems[place] == nil
		if isName {
			namesOfItems[place] = append([]string{}, valuesOf(leaf.Value)...)
		}
		for _, name := range namesOfItems[place] {
			if isName {
				leaf.Value = reflect.ValueOf(name)
			}
			// A gate has not checked the settings of a target that it does not serve.
			if item := (grant.Item{List: list, Name: name}); role != events.Gate || served[item] {
				r.add(item.Key(field), treatments[role][list+"[]."+field], leaf)
			}
		}
	}
	if role == events.API {
		var names []string
		for _, t := range c.Targets {
			names = append(names, string(t.Name))
		}
		r.settings.Add(confighistory.OfferedKey, true, names...)
	}
	return r.settings
}

func (c *Config) servedItems() map[grant.Item]bool {
	items := map[grant.Item]bool{}
	for _, t := range c.Served() {
		items[grant.Item{List: "targets", Name: string(t.Name)}], items[grant.Item{List: "jumps", Name: string(t.Via)}] = true, true
	}
	return items
}

// Unrecorded returns what the log would have to change to say what own says, which is from [Config.Recorded].
func (c *Config) Unrecorded(st *grant.State, role events.Role, own grant.Settings) []events.ConfigChange {
	onRecord := st.Config(role).Settings
	if role != events.Gate {
		return onRecord.ChangesTo(own)
	}
	// Each gate may have a file of its own. So another's target is gone only once the api, which has them all, no longer offers it.
	served, api, next := c.servedItems(), st.Config(events.API), maps.Clone(own)
	isOthers := func(item grant.Item) bool {
		_, isInFile := c.targetIndexes[setting.Name(item.Name)]
		_, isOffered := slices.BinarySearch(api.Settings[confighistory.OfferedKey].Values, item.Name)
		return item.List == "targets" && !served[item] && (isInFile || isOffered || !api.IsWhole)
	}
	othersJumps := map[grant.Item]bool{}
	for key, value := range onRecord {
		if item, field := grant.ItemOf(key); isOthers(item) && field == "via" {
			othersJumps[grant.Item{List: "jumps", Name: value.Values[0]}] = true
		}
	}
	for key, value := range onRecord {
		if item, _ := grant.ItemOf(key); isOthers(item) || (othersJumps[item] && !served[item]) {
			next[key] = value
		}
	}
	return onRecord.ChangesTo(next)
}

type recorder struct {
	settings grant.Settings
	secret   []byte
}

// A selfRedacting section has a key whose value is part secret.
type selfRedacting interface {
	// Redacted returns that value without the secret, or "" if it cannot tell which part that is.
	Redacted() string
}

func (r recorder) add(key string, how treatment, leaf setting.Leaf) {
	if how == notRecorded {
		return
	}
	kind := reflect.Indirect(leaf.Value).Kind()
	isList := kind == reflect.Slice || kind == reflect.Map
	var recorded []string
	for _, value := range valuesOf(leaf.Value) {
		switch how {
		case asItIs:
			recorded = append(recorded, value)
		case asAddresses:
			addresses, _ := mail.ParseAddressList(value) // checked on loading
			for _, to := range addresses {
				recorded = append(recorded, strings.ToLower(to.Address))
			}
		case asURL:
			recorded = append(recorded, cmp.Or(withoutSecrets(value, leaf.Section), r.digest(value)))
		case asDigestAndHost:
			address, _ := url.Parse(strings.Split(value, "?")[0]) // checked on loading
			r.settings.Add(key+"_host", false, cmp.Or(address, new(url.URL)).Host)
			recorded = append(recorded, r.digest(value))
		default:
			recorded = append(recorded, r.digest(value))
		}
	}
	for i, value := range recorded {
		recorded[i] = bounded(value)
	}
	r.settings.Add(key, isList, recorded...)
}

// lateAtSign finds a URL whose password may have an unescaped / ? or #, so that parts of it pass for the host and the path.
var lateAtSign = regexp.MustCompile(`://[^/?#]*[/?#].*@`)

// withoutSecrets returns "" for an address in which a password may be anywhere.
func withoutSecrets(address string, section reflect.Value) string {
	if lateAtSign.MatchString(address) {
		return ""
	}
	if own, ok := reflect.TypeAssert[selfRedacting](section.Addr()); ok {
		return own.Redacted()
	}
	u, err := url.Parse(address)
	if err != nil || u.Host == "" {
		return ""
	}
	return strings.TrimRight((&url.URL{Scheme: u.Scheme, Host: strings.ToLower(u.Host), Path: u.Path}).String(), "/")
}

func (r recorder) digest(secret string) string {
	sum := func(label string) string {
		mac := hmac.New(sha256.New, r.secret)
		mac.Write([]byte(label))
		return hex.EncodeToString(mac.Sum(nil))
	}
	return grant.FormatDigest(sum("key")[:8], sum("value\n" + secret)[:32])
}

// bounded keeps a value small enough for an event, and still shows any change in it.
func bounded(value string) string {
	const limit = 1000
	if len(value) > limit {
		value = fmt.Sprintf("%s… (SHA-256 %x)", value[:limit], sha256.Sum256([]byte(value)))
	}
	return strings.ToValidUTF8(value, "\uFFFD")
}

// valuesOf returns none for a key that is not set. Of a table, such as a target's headers, it returns only the names.
func valuesOf(v reflect.Value) (values []string) {
	switch {
	case v.IsZero():
	case v.Kind() == reflect.Pointer:
		return valuesOf(v.Elem())
	case v.Kind() == reflect.Slice:
		for _, item := range v.Seq2() {
			values = append(values, valuesOf(item)...)
		}
	case v.Kind() == reflect.Map:
		for name := range v.Seq() {
			values = append(values, strings.ToLower(name.String()))
		}
	case v.Kind() == reflect.Int64:
		values = append(values, time.Duration(v.Int()).String())
	default:
		values = append(values, fmt.Sprint(v.Interface()))
	}
	return values
}
