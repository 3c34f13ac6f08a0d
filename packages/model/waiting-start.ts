/** The `log_id` of a row in tercet_try_log that is no try, but a saga's start that waits to be sent to the log. */
export const WAITING_START = 'start';
