package events

// ChannelsSubject holds what is known of the alert channels between emergencies.
const ChannelsSubject = Subject(root + KindSystem + ".channels")

// ChannelChecked records that a channel has begun to fail its checks, or with no Error that it passes them again.
type ChannelChecked struct {
	data
	Channel string `json:"channel"`
	Error   string `json:"error,omitempty"`
}

// TestAlertSent records a test alert. It passed if no channel has failed.
type TestAlertSent struct {
	data
	Delivered []AlertDelivered `json:"delivered"`
	Failed    []AlertFailed    `json:"failed"`
}
