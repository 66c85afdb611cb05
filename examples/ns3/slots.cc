// Plays slots on the IEEE 802.15.4 radios of ns-3.37. ns3_medium.py builds and starts it.
//
//     slots SEED CHANNELS FADING DISTANCE...
//
// For each slot, it reads a line with each source's channel, or 0 for a source that sends nothing.
// It answers with a line of the sources that were received. It ends when its input does, so it
// cannot outlive the program that started it.

#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/lr-wpan-error-model.h>
#include <ns3/lr-wpan-phy.h>
#include <ns3/lr-wpan-spectrum-value-helper.h>
#include <ns3/net-device.h>
#include <ns3/packet.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/simulator.h>
#include <ns3/single-model-spectrum-channel.h>

#include <algorithm>
#include <cstring>
#include <iostream>
#include <random>
#include <string>
#include <vector>

using namespace ns3;

constexpr int FIRST_CHANNEL = 11;  // the standard numbers the 2.4 GHz channels from 11 to 26
constexpr int FRAME_BYTES = 20;

Ptr<SpectrumChannel> MakeAir(bool fading) {
    auto loss = CreateObject<LogDistancePropagationLossModel>();
    if (fading) {
        auto rayleigh = CreateObject<NakagamiPropagationLossModel>();
        for (auto shape : {"m0", "m1", "m2"}) rayleigh->SetAttribute(shape, DoubleValue(1));
        loss->SetNext(rayleigh);
    }
    auto air = CreateObject<SingleModelSpectrumChannel>();
    air->AddPropagationLossModel(loss);
    air->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());
    return air;
}

Ptr<LrWpanPhy> MakeRadio(Ptr<SpectrumChannel> air, double metres) {
    auto place = CreateObject<ConstantPositionMobilityModel>();
    place->SetPosition(Vector(metres, 0, 0));
    auto radio = CreateObject<LrWpanPhy>();
    radio->SetMobility(place);
    radio->SetChannel(air);
    radio->SetErrorModel(CreateObject<LrWpanErrorModel>());
    return radio;
}

void Tune(Ptr<LrWpanPhy> radio, int channel, LrWpanPhyEnumeration state) {
    LrWpanPhyPibAttributes attributes{};
    attributes.phyCurrentChannel = FIRST_CHANNEL + channel - 1;
    radio->PlmeSetAttributeRequest(phyCurrentChannel, &attributes);
    radio->PlmeSetTRXStateRequest(state);
}

void Send(Ptr<LrWpanPhy> radio, int source) {
    uint8_t frame[FRAME_BYTES] = {};
    std::memcpy(frame, &source, sizeof source);
    radio->PdDataRequest(FRAME_BYTES, Create<Packet>(frame, FRAME_BYTES));
}

void Report(uint32_t, Ptr<Packet> frame, uint8_t) {
    int source;
    frame->CopyData(reinterpret_cast<uint8_t*>(&source), sizeof source);
    std::cout << source << ' ';
}

// The receiver has one radio for each channel.
void Listen(Ptr<SpectrumChannel> air, int channel) {
    auto radio = MakeRadio(air, 0);
    Tune(radio, channel, IEEE_802_15_4_PHY_RX_ON);
    // Tuning leaves the noise on the first channel, so the others would have no limit of range.
    radio->SetNoisePowerSpectralDensity(
        LrWpanSpectrumValueHelper().CreateNoisePowerSpectralDensity(radio->GetCurrentChannelNum()));
    radio->SetPdDataIndicationCallback(MakeCallback(Report));
    air->AddRx(radio);
}

int main(int argc, char** argv) {
    if (argc < 5) {
        std::cerr << "usage: slots SEED CHANNELS FADING DISTANCE...\n";
        return 2;
    }
    const auto seed = std::stoul(argv[1]);
    RngSeedManager::SetRun(seed);
    std::mt19937 shuffler(seed);

    auto air = MakeAir(std::stoi(argv[3]));
    for (int channel = 1; channel <= std::stoi(argv[2]); channel++) Listen(air, channel);
    std::vector<Ptr<LrWpanPhy>> radios;
    for (int i = 4; i < argc; i++) radios.push_back(MakeRadio(air, std::stod(argv[i])));

    while (true) {
        std::vector<int> senders;
        for (size_t m = 0; m < radios.size(); m++) {
            int channel;
            if (!(std::cin >> channel)) return 0;
            if (channel == 0) continue;
            Tune(radios[m], channel, IEEE_802_15_4_PHY_TX_ON);
            senders.push_back(m);
        }
        // Of two frames that arrive together, ns-3 receives the one that was scheduled first.
        std::shuffle(senders.begin(), senders.end(), shuffler);
        // The wait gives every radio the time to switch on.
        for (int m : senders) Simulator::Schedule(MilliSeconds(1), Send, radios[m], m + 1);
        Simulator::Run();  // until the last frame has ended
        std::cout << std::endl;
    }
}
