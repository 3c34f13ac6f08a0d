// What a token says of its holder, for the rules that only the log's contents can decide.

/** The lists that an entry of the tokens file can have. */
export const LIST_NAMES = ['publish', 'subscribe', 'steps'] as const;
export type ListName = (typeof LIST_NAMES)[number];

/** Names, each whole or, if it ends in `*`, a beginning. */
export type AllowList = readonly string[];

/** With no list, everything is allowed. */
export function allows(list: AllowList | undefined, name: string): boolean {
  const covers = (entry: string): boolean => {
    const beginning = beginningIn(entry);
    return beginning === undefined ? name === entry : name.startsWith(beginning);
  };
  return list?.some(covers) ?? true;
}

export function beginningIn(entry: string): string | undefined {
  return entry.endsWith('*') ? entry.slice(0, -1) : undefined;
}

export interface TokenHolder {
  readonly service: string;
  /** The topics that it may be given, as of now: the tokens file can change while a request is held. */
  receivable(): AllowList | undefined;
}

/** A request that came with a token. No transport can carry `holder`, so only the coordinator sets it. */
export type Vouched<Request> = Request & { readonly holder?: TokenHolder };
