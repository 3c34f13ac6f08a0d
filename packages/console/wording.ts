// A browser is served only this folder, so the build puts that file in this one's place.
// eslint-disable-next-line @typescript-eslint/no-restricted-imports
export * from '../admin-api/wording.js';
