/**
 * Pasted text often brings spaces with it, but a key or a name may really have them. So a search is made as it was
 * given, and again without them if that finds nothing.
 */
export async function orTrimmed<Search extends object, Page>(
  search: Search,
  run: (search: Search) => Promise<Page>,
  countIn: (page: Page) => number,
): Promise<Page> {
  const spaced = Object.entries(search).flatMap(([name, value]: [string, unknown]) =>
    typeof value === 'string' && value.trim() !== '' && value.trim() !== value ? [[name, value.trim()] as const] : [],
  );
  const page = await run(search);
  return spaced.length > 0 && countIn(page) === 0 ? run({ ...search, ...Object.fromEntries(spaced) }) : page;
}
