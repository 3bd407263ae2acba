package config

import (
	"strings"

	"github.com/breakglass/breakglass/events"
)

// A treatment says how a key goes on record. The log is permanent and goes to auditors, so it must get no secret.
type treatment int

const (
	notRecorded treatment = iota
	asItIs
	// asAddresses is for mail addresses, of which one value may have several.
	asAddresses
	// asURL leaves out any user name, password and query.
	asURL
	// asDigest is for a secret that decides who may sign in, or where an alert goes. Its HMAC shows when it is swapped.
	asDigest
	// asDigestAndHost is for a URL whose path may be such a secret.
	asDigestAndHost
)

// A keyGroup is some keys of one section that are treated alike.
type keyGroup struct {
	how           treatment
	section, keys string
}

// treatments has the keys that each role records. A test fails for a key that is neither here nor in unrecorded.
var treatments = map[events.Role]map[string]treatment{
	events.API: byKey(
		keyGroup{asURL, "server", "public_url"},
		keyGroup{asItIs, "server", "record_config trusted_proxies proxy_protocol"},
		keyGroup{asItIs, "policy", `eligible readers reviewers revokers watchers admins default_ttl_minutes max_ttl_minutes
			allow_extension allow_self_review review_within max_requests_per_minute contact`},
		keyGroup{asItIs, "policy.scopes[]", "name eligible roles covers max_ttl_minutes approvers ask_ttl alone_after"},
		keyGroup{asItIs, "policy.people[]", "name groups"},
		keyGroup{asItIs, "alerts", "timeout require webhook.counts slack.revokers"},
		keyGroup{asItIs, "auth", "mfa_required mfa_required_groups session_ttl"},
		keyGroup{asItIs, "auth.emergency", "enabled allowed_ips rate_limit.max_attempts rate_limit.window_secs rate_limit.lockout_secs"},
		keyGroup{asItIs, "auth.emergency.accounts[]", "id name email roles allowed_ips"},
		keyGroup{asDigest, "auth.emergency.accounts[]", "key"},
		keyGroup{asURL, "auth", "oidc.issuer ldap.url"},
		keyGroup{asItIs, "auth.oidc", "client_id audience user_claim groups_claim groups_separator trust_unverified_email scopes mfa_amr"},
		keyGroup{asItIs, "auth.proxy", "from user_header groups_header groups_separator mfa_header"},
		keyGroup{asItIs, "auth.ldap", "start_tls tls_ca bind_dn user_base user_filter user_attribute group_base group_filter outage_login.username outage_login.roles"},
		keyGroup{asDigest, "auth", "proxy.secret ldap.outage_login.password_hash"},
		keyGroup{asItIs, "auth.passwords", "enabled lockout_threshold lockout_duration lockout_reset"},
		keyGroup{asItIs, "gate", "cookie_domain"},
	),
	events.Alerter: byKey(
		keyGroup{asItIs, "alerts", "slack.channel pagerduty.min_open"},
		keyGroup{asAddresses, "alerts.postmark", "from to"},
		keyGroup{asURL, "alerts", "slack.api_url postmark.api_url pagerduty.api_url"},
		keyGroup{asDigest, "alerts", "slack.token postmark.token pagerduty.routing_key"},
		keyGroup{asDigestAndHost, "alerts.webhook", "url"},
		keyGroup{asItIs, "alerts.routes[]", "scopes slack_channel"},
		keyGroup{asAddresses, "alerts.routes[]", "mail_to"},
	),
	events.Gate: byKey(
		keyGroup{asItIs, "targets[]", `name kind scope address via proxy_protocol password_file hosts logins known_hosts identity_file
			token_file ca_file kubeconfig port_forward reads_pass headers`},
		keyGroup{asURL, "targets[]", "upstream"},
		keyGroup{asItIs, "jumps[]", "name address login identity_file known_hosts"},
	),
}

// unrecorded has the other keys. They are secrets whose swapping gives nobody access, or they may differ between
// the copies of a role, or they decide neither who gets access nor who is told.
var unrecorded = byKey(
	keyGroup{notRecorded, "server", "listen gate_listen metrics_listen data_dir keys_dir tls_cert tls_key"},
	keyGroup{notRecorded, "nats", "url replicas max_log_size user password token credentials tls_ca tls_cert tls_key system_user system_password system_credentials"},
	keyGroup{notRecorded, "postgres", "url"},
	keyGroup{notRecorded, "alerts", "check_interval slack.app_token webhook.secret"},
	keyGroup{notRecorded, "auth", "oidc.client_secret oidc.probe_interval ldap.bind_password ldap.probe_interval ldap.timeout"},
	keyGroup{notRecorded, "gate", "require_identity record_query max_recorded_per_grant read_only_sockets cors_preflight check_interval clients[].id clients[].secret"},
	keyGroup{notRecorded, "targets[]", "listen tls_cert tls_key description timeout"},
	keyGroup{notRecorded, "recordings", "keep max_size max_per_grant"},
)

func byKey(groups ...keyGroup) map[string]treatment {
	treated := map[string]treatment{}
	for _, g := range groups {
		for key := range strings.FieldsSeq(g.keys) {
			treated[g.section+"."+key] = g.how
		}
	}
	return treated
}
