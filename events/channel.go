package events

// ChannelsSubject holds what the alerter checks between emergencies: the channels, and the log's room.
const ChannelsSubject = Subject(root + KindSystem + ".channels")

// ChannelChecked records that a channel has begun to fail its checks, or with no Error that it passes them again.
type ChannelChecked struct {
	data
	Channel string `json:"channel"`
	Error   string `json:"error,omitempty"`
	// Refusal is why the channel last refused a message, if it has accepted none since. It then fails until it does.
	Refusal string `json:"refusal,omitempty"`
}

// TestAlertSent records a test alert. It passed if no channel has failed.
type TestAlertSent struct {
	data
	Delivered []AlertDelivered `json:"delivered"`
	Failed    []AlertFailed    `json:"failed"`
}

// LogSpaceChecked records that the log has come to another level of its limit: "ok", "high" or "full".
type LogSpaceChecked struct {
	data
	Level      string `json:"level"`
	UsedBytes  uint64 `json:"used_bytes"`
	LimitBytes uint64 `json:"limit_bytes"`
}

// ChannelsListed names the channels beyond Slack and Postmark, which later follow-ups are owed to.
type ChannelsListed struct {
	data
	Channels []ListedChannel `json:"channels"`
}

// A ListedChannel says what one is told of.
type ListedChannel struct {
	Name  string `json:"name"`
	Hears string `json:"hears"`
	// Scopes, if set, narrows that to the sessions and asks which open one of them.
	Scopes []string `json:"scopes,omitempty"`
	// Copy means that its acceptance is no receipt.
	Copy bool `json:"copy,omitzero"`
}

// What a listed channel hears, beside each request.
const (
	HearsEverything = "everything"
	// HearsWhatMatters is what goes by mail.
	HearsWhatMatters = "what matters"
	// HearsAccess is each ask, and the end of each ask and session.
	HearsAccess = "access"
	// HearsPages is the same, and whatever else should wake someone.
	HearsPages = "pages"
)
