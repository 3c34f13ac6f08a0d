import java.lang.reflect.Field;
import java.net.InetSocketAddress;
import org.apache.rocketmq.broker.BrokerController;
import org.apache.rocketmq.broker.BrokerStartup;
import org.apache.rocketmq.namesrv.NamesrvStartup;
import org.apache.rocketmq.proxy.ProxyStartup;
import org.apache.rocketmq.proxy.config.ConfigurationManager;
import org.apache.rocketmq.proxy.config.ProxyConfig;
import org.apache.rocketmq.proxy.grpc.GrpcServerBuilder;
import org.apache.rocketmq.proxy.grpc.v2.GrpcMessagingApplication;
import org.apache.rocketmq.proxy.processor.DefaultMessagingProcessor;
import org.apache.rocketmq.store.ha.DefaultHAService;

/**
 * A name server, a broker and its gRPC proxy in one JVM. RocketMQ's own launchers would need two, and have no setting
 * that keeps the gRPC and replication ports to loopback. Its arguments are the name server's and the broker's files.
 */
class RocketmqMain {
  public static void main(String[] args) {
    try {
      start(args[0], args[1]);
      System.out.println("RocketMQ is ready");
    } catch (Throwable error) {
      error.printStackTrace();
      Runtime.getRuntime().halt(1);
    }
  }

  static void start(String nameServerFile, String brokerFile) throws Exception {
    ConfigurationManager.initEnv();
    ConfigurationManager.intConfig();
    ProxyConfig config = ConfigurationManager.getProxyConfig();
    NamesrvStartup.main0(new String[] {"-c", nameServerFile});

    BrokerController broker = BrokerStartup.createBrokerController(new String[] {"-c", brokerFile});
    field(broker.getMessageStore(), "haService").set(broker.getMessageStore(), new LoopbackReplication());

    boolean local = config.getProxyMode().equalsIgnoreCase("local");
    var processor = local
        ? DefaultMessagingProcessor.createForLocalMode(broker)
        : DefaultMessagingProcessor.createForClusterMode();
    var application = GrpcMessagingApplication.create(processor);
    broker.start();
    processor.start();
    application.start();
    new LoopbackServerBuilder(config.getGrpcServerPort()).addService(application).configInterceptor().build().start();
  }

  static InetSocketAddress loopback(int port) {
    return new InetSocketAddress("127.0.0.1", port);
  }

  static Field field(Object object, String name) {
    for (Class<?> type = object.getClass(); ; type = type.getSuperclass()) {
      for (Field field : type.getDeclaredFields()) {
        if (!field.getName().equals(name)) continue;
        field.setAccessible(true);
        return field;
      }
    }
  }

  static class LoopbackReplication extends DefaultHAService {
    @Override
    public void start() throws Exception {
      Object acceptor = acceptSocketService;
      int port = defaultMessageStore.getMessageStoreConfig().getHaListenPort();
      field(acceptor, "socketAddressListen").set(acceptor, loopback(port));
      super.start();
    }
  }

  static class LoopbackServerBuilder extends GrpcServerBuilder {
    @SuppressWarnings("unchecked")
    LoopbackServerBuilder(int port) throws Exception {
      super(ProxyStartup.createServerExecutor(), port);
      var addresses = (java.util.List<Object>) field(serverBuilder, "listenAddresses").get(serverBuilder);
      addresses.set(0, loopback(port));
    }
  }
}
