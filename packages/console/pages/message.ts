import type { ActionOn, MessageView } from '../../admin-api/contract.js';
import { call } from '../api.js';
import type { Explanation } from '../explain.js';
import { counted, number } from '../format.js';
import { linkTo, type Query } from '../links.js';
import { type OperatorAction, actionButton } from '../ui/action.js';
import { type Child, h } from '../ui/dom.js';
import { badges, card, code, errorText, facts, link, moment, payload, table, verdict } from '../ui/widgets.js';
import type { Page } from '../ui/view.js';
import { SUBSCRIBER_STATES } from '../wording.js';

interface Operation extends Pick<OperatorAction, 'label' | 'consequence' | 'style'> {
  route: ActionOn<'messageId'>;
  /** The states that allow it. */
  from: MessageView['state'][];
}

const COPIES =
  "Copies in the coordinator's queues are withdrawn. One that a subscriber or a broker already has cannot be, and may still be handled.";

const OPERATIONS: Operation[] = [
  {
    route: 'resendMessage',
    from: ['sending', 'dead'],
    label: 'Resend',
    style: 'primary',
    consequence: 'The message is sent to its queue again now. A subscriber that had given it up runs it again.',
  },
  {
    route: 'markMessageDead',
    from: ['sending'],
    label: 'Mark as dead',
    consequence: `Sending stops. The message is kept among the dead letters, and can be resent from there. ${COPIES}`,
  },
  {
    route: 'discardMessage',
    from: ['prepared'],
    label: 'Discard',
    style: 'danger',
    consequence: 'The message will not be sent. Its record is kept until it is purged. This is final.',
  },
  {
    route: 'deleteMessage',
    from: ['acknowledged', 'dead', 'discarded'],
    label: 'Delete',
    style: 'danger',
    consequence: `The message and its body are removed for good. ${COPIES}`,
  },
];

export function messagePage({ id: messageId = '', whole }: Query): Page {
  return {
    title: 'Message',
    live: whole === undefined,
    async load() {
      const message = await call('getMessage', { messageId, whole: whole === 'true' || undefined });
      const buttons = OPERATIONS.filter(({ from }) => from.includes(message.state)).map((operation) =>
        actionButton({
          ...operation,
          subject: message.businessKey ?? messageId,
          run: (reason) => call(operation.route, { messageId, reason }),
        }),
      );
      const fields = facts(message.fields.map(({ name, value }) => [name, code(value)]));
      return [
        h('p', { class: 'subject' }, h('strong', {}, message.businessKey ?? messageId), badges(message.state)),
        verdict(explainMessage(message), buttons),
        h(
          'div',
          { class: 'columns' },
          h(
            'div',
            { class: 'stack' },
            subscribersCard(message),
            card('Body', payload(message.body)),
            message.fields.length > 0 && card('Custom fields', fields),
          ),
          card('Details', details(message), link(linkTo('audit', { target: messageId }), 'Audit log')),
        ),
      ];
    },
  };
}

function explainMessage({ state, service, queue, sendCount, lastError, subscribers = [] }: MessageView): Explanation {
  const sends = counted(sendCount, 'send');
  const troubled =
    subscribers.find((each) => each.state === 'dead') ?? subscribers.find((each) => each.state === 'failing');
  const error = troubled?.error ?? lastError;
  switch (state) {
    case 'prepared':
      return { tone: 'busy', error, why: ['Not sent yet: ', { name: service }, ' has still to confirm it.'] };
    case 'sending':
      return { tone: error ? 'warning' : 'busy', error, why: [`Being sent: not acknowledged yet, after ${sends}.`] };
    case 'acknowledged': {
      const behind = troubled ?? subscribers.find((each) => each.state !== 'handled');
      if (!behind) return { tone: 'good', why: ['Delivered and acknowledged. Nothing is left to do.'] };
      const why = ['Acknowledged, but not by ', { name: behind.service }, `. ${SUBSCRIBER_STATES[behind.state]}`];
      return { tone: behind.state === 'dead' ? 'bad' : 'warning', error, why };
    }
    case 'discarded':
      return { tone: 'plain', why: ['Discarded: it will not be sent.'] };
    case 'dead':
      return {
        tone: 'bad',
        error,
        why: [`Dead: it was given up on after ${sends}.`],
        advice: ['Fix the cause in the consumer of ', { name: queue }, ' or in the broker, then resend it.'],
      };
  }
}

function subscribersCard({ subscribers = [], messageId }: MessageView): Child {
  if (subscribers.length === 0) return undefined;
  const rows = table(subscribers, (row) => row.service, {
    Subscriber: (row) => row.service,
    State: (row) => badges(row.state),
    Details: ({ service, state, error }) => [
      SUBSCRIBER_STATES[state],
      error !== undefined && [
        ' ',
        link(linkTo('dead-letters', { service, messageId }), 'Resend or discard it there'),
        errorText(error),
      ],
    ],
  });
  return card('Subscribers', rows);
}

function details(message: MessageView): Child {
  const { queue, businessKey, dueMs, nowMs } = message;
  return facts([
    ['Id', code(message.messageId)],
    ['Queue', link(linkTo('messages', { queue }), queue)],
    ['Producer', message.service],
    ['Business type', message.businessType],
    ['Business key', businessKey !== undefined && link(linkTo('find', { q: businessKey }), businessKey)],
    ['Data type', message.dataType],
    ['Sends', number(message.sendCount)],
    ['Created', moment(message.createdMs, nowMs)],
    ['Changed', moment(message.updatedMs, nowMs)],
    ['Due', dueMs !== undefined && moment(dueMs, nowMs)],
  ]);
}
