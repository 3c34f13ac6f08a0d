export { type Metrics, startMetrics } from './metrics.js';
export { startWebhook, type Webhook, type WebhookOptions } from './webhook.js';
