// The marks in tercet_try_log that a service writes and the doctor reads.

/** The `log_id` of a row that is no try, but a saga's start that waits to be sent to the log. */
export const WAITING_START = 'start';

/** The `origin` of a try that is owed a confirm or a cancel. A step's row looks the same otherwise, and is owed nothing. */
export const RESERVATION = 'action';
