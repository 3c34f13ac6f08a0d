export { callInterceptor, type CallInterceptorOptions } from './web/grpc-client.js';
export { joinInterceptor, type JoinInterceptorOptions } from './web/grpc-server.js';
